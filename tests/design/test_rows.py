import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import every_kind, frame, model

import penreg


@every_kind
def test_no_rows(kind):
    with pytest.raises(ValueError, match="no rows"):
        model(kind, frame(kind)[:0])
    with pytest.raises(ValueError, match="'c' is missing most often"):
        model(kind, frame(kind).assign(c=np.nan))


@every_kind
@pytest.mark.parametrize("index", [np.random.default_rng(0).permutation(100), np.arange(100) // 2])
def test_rows_stay_in_step(kind, index):
    data, rng = frame(kind).set_axis(index), np.random.default_rng(2)
    weights, offset = pd.Series(rng.uniform(1, 2, 100), index), rng.normal(0, 0.1, 100)
    data.iloc[3, 0], weights.iloc[5], offset[8] = np.nan, np.nan, np.nan
    groups, folds, kept = np.arange(100) // 5, np.arange(100) % 3, ~np.isin(np.arange(100), [3, 5, 8])

    def fitted(rows, weights, used):
        built = model(kind, rows, penalty="lasso", var_weights=weights, offset=offset[used])
        return built.fit(penreg.CV(folds[used]), cov_type="cluster", cov_kwds={"groups": groups[used]})

    fit = fitted(data, weights.sort_index(kind="stable"), slice(None))
    clean = fitted(data[kept].reset_index(drop=True), weights.to_numpy()[kept], kept)
    assert_allclose([fit.params, fit.bse], [clean.params, clean.bse])
    assert list(fit.resid.index) == list(index[kept]) and "3 with missing values" in str(fit.summary())


def test_an_index_that_cannot_be_matched_is_an_error():
    with pytest.raises(ValueError, match="offset.*index labels 0"):
        model("ols", offset=pd.Series(0.0, np.arange(1, 101)))
