import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COLUMNS, every_kind, frame, model

import penreg


@every_kind
def test_prediction(kind):
    data = frame(kind).assign(g=list("uvw") * 33 + ["u"], shift=np.linspace(0, 0.5, 100))
    fit = model(kind, data, "y ~ a + center(b) + I(c > 0) + g", offset="shift").fit(0.01)
    new = data.iloc[[7, 2, 5, 1], ::-1].copy()
    new.loc[2, "b"], new.loc[5, "c"] = np.nan, np.nan
    pd.testing.assert_series_equal(
        fit.predict(new), fit.fittedvalues[[7, 2, 5, 1]].mask([False, True, True, False])
    )
    assert fit.predict(new[:1].astype({"g": "category"})).item() == pytest.approx(fit.fittedvalues[7])
    for bad, message in (
        (new.assign(g="z"), "level 'z'"),
        (new.drop(columns="shift"), "offset"),
        (new.drop(columns="a"), "column 'a'"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.predict(bad)


def test_an_array_model_matches_a_frames_columns_by_name():
    data = frame()
    fit = penreg.PenalizedOLS(data["y"], data[COLUMNS]).fit()
    assert_allclose(fit.predict(data.iloc[:, ::-1]), fit.fittedvalues)
