import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from other_outcomes import STORED, frame, model, row_losses
from scipy import optimize

import penreg

OZONE, FORMULA = penreg.datasets.load("ozone"), "ozone ~ radiation + temperature + wind"


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.filterwarnings("ignore:Keyword arguments have been passed to the optimizer")
def test_the_ordinary_fit_is_statsmodels(cov_type):
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": np.arange(111) // 4} if cov_type == "cluster" else None,
    }
    fit, built = penreg.negbin(FORMULA, OZONE).fit(0, **options), smf.negativebinomial(FORMULA, OZONE)
    theirs = built.fit(built.fit(disp=0, maxiter=200).params, method="newton", disp=0, **options)
    assert_allclose(
        [[*fit.params, fit.alpha], [*fit.bse, fit.alpha_se]], [theirs.params, theirs.bse], rtol=1e-6
    )
    assert_allclose([fit.llf, fit.aic, fit.bic], [theirs.llf, theirs.aic, theirs.bic])
    known = smf.glm(FORMULA, OZONE, family=sm.families.NegativeBinomial(alpha=fit.alpha)).fit(
        tol=1e-14, maxiter=500
    )
    assert_allclose(
        [fit.resid_pearson, fit.resid_deviance], [known.resid_pearson, known.resid_deviance], 1e-5
    )
    assert_allclose(fit.get_influence().hat_matrix_diag, known.get_influence().hat_matrix_diag, rtol=1e-5)


def test_an_exposure_and_the_theta_of_mass():
    fit = penreg.negbin("ftv ~ age + lwt", penreg.datasets.load("birthwt"), exposure="race").fit(0)
    stored = STORED["glm_nb"]
    assert_allclose(
        [*fit.params, 1 / fit.alpha, fit.llf], [*stored["params"], stored["theta"], stored["llf"]], 1e-6
    )


def test_counts_with_no_overdispersion_reach_the_poisson_limit():
    data = frame("negbin").assign(y=lambda d: np.random.default_rng(0).binomial(6, 1 / (1 + np.exp(-d["a"]))))
    with pytest.warns(penreg.PenregWarning, match="no overdispersion.*alpha is 0.*penreg.poisson"):
        fit = model("negbin", data).fit(0.05)
    poisson = penreg.poisson("y ~ .", data).fit(0.05)
    assert fit.alpha == 0 and np.isnan(fit.alpha_se) and fit.llf == pytest.approx(poisson.llf)
    assert_allclose([fit.params, fit.bse], [poisson.params, poisson.bse], rtol=1e-6)
    assert_allclose(fit.debiased().conf_int(), poisson.debiased().conf_int(), rtol=1e-6)


@pytest.mark.parametrize(("size", "alpha"), [(0.05, 20.0), (5, 1.0), (2e4, 1e-4), (1e6, 0.3)])
@pytest.mark.filterwarnings("error")
def test_alpha_is_the_best_at_any_size_of_count(size, alpha):
    rng = np.random.default_rng(0)
    y = rng.poisson(size * rng.gamma(1 / alpha, alpha, 400))
    fit, eta = penreg.PenalizedNegativeBinomial(y, np.ones(400)).fit(0), np.full(400, np.log(y.mean()))
    best = optimize.minimize_scalar(
        lambda t: row_losses("negbin", y, eta, np.exp([t])).sum(), np.log([alpha, 2 * alpha])
    )
    assert_allclose([fit.alpha, fit.llf], [np.exp(best.x), -best.fun], rtol=1e-4)


def test_a_huge_count_that_is_fitted_exactly_does_not_hide_the_overdispersion():
    data = frame("negbin").assign(
        e=lambda d: 1.0 * (d.index == 0), y=lambda d: d["y"].where(d.index > 0, 10**5)
    )
    with pytest.warns(penreg.PenregWarning, match="leverage 1"):
        fit = model("negbin", data).fit(0)
    assert fit.alpha == pytest.approx(model("negbin", data[1:], "y ~ a + b + c + d").fit(0).alpha, rel=0.05)


def test_the_criteria_use_the_whole_likelihood():
    path = model("negbin", penalty="lasso").fit_path([0.5, 0.1, 0.01])
    fits = [path.at(lam) for lam in path.lams]
    assert_allclose(path.table["bic"], [fit.bic for fit in fits], rtol=1e-7)
    assert fits[0].alpha > 1.3 * fits[-1].alpha


def test_bad_counts():
    with pytest.raises(ValueError, match="row 2.*0 or more"):
        model("negbin", frame("negbin").assign(y=lambda d: d["y"].where(d.index != 2, -1)))
    with pytest.raises(ValueError, match="0 in every row"):
        model("negbin", frame("negbin").assign(y=0))
    with pytest.raises(TypeError, match="estimates alpha.*penreg.glm"):
        model("negbin", alpha=1.0)


def test_a_level_with_no_counts_gets_the_estimate_of_firth():
    data = frame("negbin").assign(y=lambda rows: rows["y"] * (rows["e"] < 1), g=lambda rows: rows["e"] >= 1)
    with pytest.warns(penreg.SeparationWarning, match="Jeffreys' term"):
        fit = model("negbin", data, "y ~ g").fit()
    # The term adds half a count to a level.
    assert_allclose(np.exp(fit.params.sum()) * data["g"].sum(), 0.5, rtol=0.05)
    assert fit.converged and np.isfinite([*fit.bse, fit.alpha_se]).all()


def test_the_empty_models_alpha_does_not_hide_effects_from_the_plugin_rule():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(150), rng.normal(size=(150, 200))])
    y = rng.poisson(np.exp(X[:, :4] @ [1, 0.6, -0.6, 0.6]) * rng.gamma(2, 0.5, 150))
    assert penreg.PenalizedNegativeBinomial(y, X).fit("plugin").selected == ["x1", "x2", "x3"]
