from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import COLUMNS, every_kind, frame, model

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
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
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


other_libraries = pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])


@other_libraries
@every_kind
def test_another_librarys_frame_serves_wherever_pandas_does(kind, convert):
    def analysis(data, other):
        built = model(kind, data, "y ~ a + b + c", var_weights=data["w"], subset=data["used"])
        fit = built.fit(
            penreg.Validation(other, var_weights="w"), cov_type="cluster", cov_kwds={"groups": data["g"]}
        )
        by_folds = built.fit(penreg.CV(data["g"]))
        return [
            *fit.params,
            *fit.bse,
            *by_folds.params,
            *fit.predict(other),
            *fit.bootstrap(2, groups="g").bse,
        ]

    extra = {"w": np.linspace(1, 2, 100), "g": list("stuv") * 25, "used": np.arange(100) % 9 > 0}
    frames = [frame(kind, seed=seed).assign(**extra) for seed in (0, 1)]
    assert_allclose(analysis(*map(convert, frames)), analysis(*frames))


@other_libraries
def test_and_as_endog_exog_and_test_data(convert):
    data, test = frame(), frame(seed=1)
    expected = penreg.PenalizedOLS(data["y"], data[COLUMNS]).fit()
    fit = penreg.PenalizedOLS(convert(data)["y"], convert(data[COLUMNS])).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    fits = [model("ols").fit(), smf.ols("y ~ a + b", data).fit()]
    assert str(penreg.compare(fits, test=convert(test))) == str(penreg.compare(fits, test=test))


def test_an_arrow_table_keeps_the_order_of_levels_and_the_index_that_it_came_with():
    data = frame().assign(g=pd.Categorical(list("uvww") * 25, list("wuv")))[::-1].iloc[[*range(50), 70, 60]]
    fit, expected = (penreg.ols("y ~ .", each).fit(0) for each in (pa.Table.from_pandas(data), data))
    pd.testing.assert_series_equal(fit.params, expected.params)
    pd.testing.assert_series_equal(fit.resid, expected.resid)


def test_what_is_no_frame_is_refused_by_name():
    with pytest.raises(TypeError, match="data must be a data frame.* not PosixPath|WindowsPath"):
        penreg.ols("y ~ .", Path("study.csv"))


@pytest.mark.parametrize("value", [[1, 2], {"a": 1}])
@pytest.mark.parametrize("table", [pa.table, pl.DataFrame, pd.DataFrame])
def test_a_nested_column_is_refused_by_name(table, value):
    with pytest.raises(ValueError, match="'x' holds lists or records"):
        penreg.ols("y ~ .", table({"y": np.arange(20.0), "x": [value] * 20}))
