import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import (
    QUIET,
    both_solvers,
    every_kind,
    frame,
    model,
    wide,
)

import penreg
from penreg.tuning import shared_gram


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


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("intercept", [0, 2])
@pytest.mark.parametrize("stored", [np.asarray, sparse.csc_array])
def test_a_fold_takes_its_gram_matrix_from_that_of_all_the_rows(stored, intercept, standardize, monkeypatch):
    monkeypatch.setattr(shared_gram, "_LEAST_WORK", 0)
    rng, train = np.random.default_rng(0), np.arange(20, 100)
    X = rng.standard_normal((100, 5)) * [0, 1, 10, 1, 0] + [intercept, 3, 1e9 * bool(intercept), 0, 0]
    X[:3, 4] = 1.0  # constant in the training rows

    def grams():
        options = {"var_weights": 1 + np.arange(100) % 3, "standardize": standardize}
        sample = penreg.PenalizedOLS(X[:, 1], stored(X), **options)._data.sample
        training = sample.take(train)
        return shared_gram.training_gram(sample, training, train), training.objective.gram()

    np.testing.assert_allclose(*grams(), rtol=1e-12, atol=1e-12)
    X[0, 3] = 1e8
    assert grams()[0] is None
