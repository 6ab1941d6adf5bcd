import numpy as np
import pandas as pd
import pytest
from support import (
    QUIET,
    both_solvers,
    every_kind,
    frame,
    model,
    wide,
)

import penreg


@pytest.mark.filterwarnings(QUIET)
@every_kind
@both_solvers
def test_a_dummy_with_a_single_one_under_cross_validation(kind, method):
    fit = model(kind, frame(kind).assign(once=lambda d: 1.0 * (d.index == 7)), penalty="lasso").fit(
        "cv", method=method
    )
    assert fit.converged and np.isfinite(fit.path.table["cv"]).all()


@pytest.mark.filterwarnings(QUIET)
def test_cross_validation_with_few_events_or_single_rows():
    data = frame(n=60).assign(y=lambda d: d.index < 3)
    assert all(model("logit", data).fit(penreg.CV(3, seed=seed)).params.notna().all() for seed in range(4))
    with pytest.raises(ValueError, match="only one kind of outcome"):
        model("logit", data).fit(penreg.CV(np.arange(60) // 20))
    fit = model("ols", frame(n=20)).fit(penreg.CV(20), lams=[0.0])
    hat = np.diag(fit.model.exog @ np.linalg.pinv(fit.model.exog))
    assert fit.path.table["cv"].item() == pytest.approx(((fit.resid / (1 - hat)) ** 2).mean())


@pytest.mark.filterwarnings(QUIET)
def test_only_lambdas_that_every_fold_reached_are_compared():
    y, X = wide(60, 100)
    fit = penreg.PenalizedGLM(y > 0, X, "binomial").fit()
    curve = fit.path.table["cv"]
    assert curve.isna().any() and fit.lam == curve.idxmin()


def test_no_leakage_between_folds():
    data, folds = frame(), np.arange(100) % 2
    data.loc[0, "a"] = 1000
    halves = [
        model("ols", data[folds != k], penalty="lasso").fit(0.3).predict(data[folds == k]) for k in (0, 1)
    ]
    fit = model("ols", data, penalty="lasso").fit(penreg.CV(folds), lams=[0.3])
    assert fit.path.table["cv"].item() == pytest.approx(
        ((data["y"] - pd.concat(halves)) ** 2).mean(), rel=1e-5
    )
