import warnings

import numpy as np
import pytest
from support import (
    Notice,
    both_solvers,
    frame,
    model,
)

import penreg


@both_solvers
@pytest.mark.parametrize("lam", ["gcv", 0.01, 0])
def test_separation(method, lam):
    data = frame().assign(y=lambda d: d["a"] > 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model("logit", data).fit(lam, method=method)
    assert any(each.category is penreg.SeparationWarning and "'a'" in str(each.message) for each in caught)
    assert fit.bse.isna().all() and "Separation" in str(fit.summary())


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_level_without_events_is_separation_too(kind):
    data = frame(kind).assign(rare=lambda d: ((d["y"] == 0) & (d.index < 20)).astype(float))
    with pytest.warns(penreg.SeparationWarning, match="along 'rare', so"):
        fit = model(kind, data, unpenalized="rare", firth=False).fit()
    with pytest.warns(Notice, match="No estimate exists for .*'rare'"):
        assert np.isnan(fit.debiased().pvalues["rare"])


def test_a_lasso_is_finite_under_separation():
    fit = model("logit", frame().assign(y=lambda d: d["a"] > 0), penalty="lasso").fit(0.02)
    assert fit.converged and np.isfinite(fit.bse["a"])


@pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
@pytest.mark.parametrize("seed", [1, 8])
def test_a_wide_cox_path_ends_before_its_hazard_ratios_overflow(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 150))
    event, censoring = rng.exponential(np.exp(-X[:, 0])), rng.exponential(2, 60)
    path = penreg.PenalizedCox(np.minimum(event, censoring), X, event <= censoring).fit_path()
    assert "almost perfectly predicted" in path.stop_reason and np.isfinite(path.params).all()
