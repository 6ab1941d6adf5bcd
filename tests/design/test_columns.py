import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import frame, model

import penreg


def with_gaps():
    data = frame().assign(
        k=np.arange(100) % 7.0, flag=lambda d: (d["c"] > 0).astype(object), g=list("vuvw") * 25
    )
    data.loc[1, "k"], data.loc[2, "flag"], data.loc[3, "g"] = np.nan, np.nan, np.nan
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"k": "Int64", "flag": "boolean", "g": "string", "a": "Float64"}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"g": pd.CategoricalDtype(["u", "v", "unused", "w"]), "k": object}),
        pl.from_pandas,
        lambda d: (
            pl.from_pandas(d)
            .with_columns(pl.col("g").cast(pl.Categorical), pl.col("k").cast(pl.Int32))
            .lazy()
        ),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ np.sqrt(k) + C(g) * a + flag"])
def test_every_dtype_is_as_the_plain_frame(convert, formula):
    expected, fit = (penreg.ols(formula, each).fit(0.01) for each in (with_gaps(), convert(with_gaps())))
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert_allclose(fit.predict(convert(with_gaps())), expected.predict(with_gaps()))
    assert fit.nobs == 97


@pytest.mark.parametrize(
    "values",
    [pd.date_range("2020", periods=100), pd.date_range("2020", periods=100, tz="UTC"), np.arange(100) * 1j],
)
def test_other_dtypes_are_an_error_that_names_the_column(values):
    data = frame().assign(when=values)
    for build in (lambda: model("ols", data), lambda: penreg.PenalizedOLS(data["y"], data[["a", "when"]])):
        with pytest.raises(ValueError, match="'when'"):
            build()
