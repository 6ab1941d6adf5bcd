import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import KINDS, both_solvers, every_kind, every_method, frame, model

import penreg


@pytest.mark.parametrize("kind", KINDS)
@every_method
def test_stacking_the_data_changes_nothing_at_one_lambda(kind, method):
    data, options = frame(kind), {"ties": "breslow"} if kind == "cox" else {}
    once, twice = (
        model(kind, each, **options).fit(0.05, method=method) for each in (data, pd.concat([data, data]))
    )
    assert_allclose(twice.params, once.params, atol=1e-6)


@both_solvers
@pytest.mark.parametrize("seed", range(5))
def test_optimality_holds_over_all_columns(method, seed):
    rng = np.random.default_rng(seed)
    X = 4 * rng.standard_normal((100, 1)) + rng.standard_normal((100, 6))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 2 * X[:, 0] - X[:, 1] + rng.standard_normal(100)
    b = penreg.PenalizedOLS(y, X, penalty="lasso").fit(0.02, method=method).params
    gradient = X.T @ (y - X @ b) / 100
    assert_allclose(gradient[b != 0], 0.02 * np.sign(b[b != 0]), atol=1e-8)
    assert np.abs(gradient).max() <= 0.02 + 1e-8


@pytest.mark.parametrize("method", ["auto", "cd"])
@every_kind
def test_an_iteration_cap_is_never_silent(kind, method):
    data = frame(kind).assign(c=lambda d: d["a"] + 0.1 * d["c"])
    with pytest.warns(penreg.ConvergenceWarning, match="did not converge"):
        fit = model(kind, data, penalty="lasso").fit(
            0.01, method=method, maxiter=1, tol=1e-6 if kind == "ols" else 1e-13
        )
    assert not fit.converged and "NO" in str(fit.summary())


@both_solvers
def test_huge_counts_and_rare_events(method):
    data = frame(n=2000)
    counts = data[:100].assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(4 * d["a"] + 2 * d["b"])))
    fit = model("poisson", counts).fit("bic", method=method)
    assert_allclose(fit.params[["a", "b"]], [4, 2], atol=0.1)
    rare = model("logit", data.assign(y=data["y"].rank() > 1990)).fit(0.002, method=method)
    assert fit.converged and rare.converged and max(fit.n_iter, rare.n_iter) < 40
