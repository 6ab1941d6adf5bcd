"""Jeffreys' term, against brglm2 and against its definition."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from support import COLUMNS, METHODS, ROOT, frame, model, numeric_gradient, wide

import penreg

R = json.loads((ROOT / "tests/reference/real_data.json").read_text())["firth"]
BIRTHS = penreg.datasets.load("birthwt")
F, L = sm.families, sm.families.links
FAMILIES = {
    "logit": "binomial",
    "probit": F.Binomial(L.Probit()),
    "cloglog": F.Binomial(L.CLogLog()),
    "poisson": "poisson",
}
FORMULAS = {
    "ordinary": "low ~ age + smoke + ht",
    "level": "I(ptl > 0) ~ age + I(1 * (lwt >= 200))",
    "complete": "low ~ age + bwt",
}
SEPARABLE = ["logit", "poisson", "cox"]


def separated(kind, n=100):
    """With a column `rare` whose rows have no events."""
    data = frame(kind, n)
    return data.assign(rare=1.0 * (~data.get("dead", data["y"] > 0) & (data.index < 30)))


@pytest.mark.parametrize(("link", "name"), [(link, name) for link in R for name in R[link]])
def test_the_ordinary_fit_is_brglm2s(link, name):
    formula = FORMULAS[name].replace("I(ptl > 0)", "ptl") if link == "poisson" else FORMULAS[name]
    built = penreg.glm(formula, BIRTHS, FAMILIES[link], firth=True)
    fit = built.fit(0, cov_type="nonrobust")
    assert_allclose([fit.params, fit.bse], [R[link][name]["params"], R[link][name]["bse"]], rtol=1e-5)
    assert_allclose(fit.debiased().params, fit.params, rtol=1e-5)
    assert fit.converged and "Jeffreys" in str(fit.summary()) and fit.llf == built.loglike(fit.params)
    assert (built.fit(0).bse >= fit.bse * 0.9).all()


def test_a_two_by_two_table_gets_half_a_count_in_each_cell():
    table = {"x": [0, 1], "s": [0, 7], "f": [12, 5]}
    assert penreg.logit("s + f ~ x", table, firth=True).fit(0).params["x"] == pytest.approx(
        np.log(7.5 / 5.5 * 12.5 / 0.5)
    )


def jeffreys_objective(built):
    return lambda b: -built.loglike(b) - 0.5 * np.linalg.slogdet(-built.hessian(b))[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ties": "breslow"},
        {"strata": np.arange(100) % 2, "entry": np.arange(100) % 2 / 2},
        {"freq_weights": 1 + np.arange(100) % 3, "offset": np.linspace(0, 1, 100)},
    ],
)
def test_cox_against_a_generic_optimizer(options):
    built = model("cox", separated("cox"), "y ~ a + b + rare", firth=True, **options)
    expected = optimize.minimize(jeffreys_objective(built), np.zeros(3), jac="3-point", tol=1e-9).x
    assert_allclose(built.fit(0).params, expected, atol=1e-5)


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("penalty", [penreg.SCAD(), penreg.Lasso()], ids=str)
@pytest.mark.parametrize("kind", SEPARABLE)
def test_a_penalized_fit_is_stationary_with_the_term_in_it(kind, penalty, method):
    built = model(kind, separated(kind), "y ~ a + b + c + d + rare", penalty=penalty, firth=True)
    fit, sd = built.fit(0.03, method=method), built.exog.std(axis=0)
    b, is_slope = fit.params.to_numpy(), sd > 0
    gradient = numeric_gradient(jeffreys_objective(built), b)[is_slope] / 100 / sd[is_slope]
    size, slope = b[is_slope], penalty.derivative((b * sd)[is_slope], 0.03)
    assert_allclose(gradient[size != 0], -(np.sign(size) * slope)[size != 0], atol=1e-6)
    assert (np.abs(gradient) <= slope + 1e-6).all() and np.isfinite(fit.bse[fit.selected]).all()


@pytest.mark.parametrize("kind", SEPARABLE)
def test_it_works_with_every_way_of_fitting(kind):
    data, lams = separated(kind), np.geomspace(0.3, 0.005, 6)
    formula = "y ~ a + b + rare"
    built = model(kind, data, formula, firth=True, unpenalized="rare")
    with penreg._messages.silenced():
        fits = [built.fit("bic", lams, method) for method in METHODS]
        fits += [
            built.fit(penreg.CV(3), lams),
            built.fit_best_subset(),
            built.fit_stepwise(),
            fits[0].refit(),
        ]
        fits += [
            model(kind, data, formula, firth=True, penalty=each).fit(0.01)
            for each in ("tcs", "garrote", "ridge")
        ]
        fits.append(model(kind, data, formula, firth=True, penalty_groups=["g", "g", None]).fit(0.01))
        assert np.abs(fits[0].bootstrap(3).draws).max(axis=None) < 10
    for fit in fits:
        assert fit.converged and -8 < fit.params["rare"] < 0 and np.isfinite(fit.bse[["a", "rare"]]).all()
    assert built.fit_path(lams).stop_reason is None


def test_sparse_columns():
    data = separated("logit")
    X = data[[*COLUMNS, "rare"]].assign(one=1.0).to_numpy()
    assert_allclose(
        *(
            penreg.PenalizedGLM(data["y"], each, "binomial", firth=True).fit(0.01).params
            for each in (X, sparse.csr_array(X))
        ),
        atol=1e-8,
    )


def test_where_it_does_not_apply():
    for family in ("gaussian", "gamma", F.Binomial(L.Log())):
        with pytest.raises(ValueError, match="firth=True is for binomial"):
            penreg.glm("low ~ age", BIRTHS, family, firth=True)
    with pytest.raises(TypeError, match="Unknown argument 'firth'"):
        model("ols", firth=True)
    with pytest.raises(TypeError, match="argument of the model"):
        model("logit").fit(firth=True)
    with pytest.raises(ValueError, match="all 201 columns.*default fit"):
        penreg.PenalizedGLM(wide()[0] > 0, wide()[1], "binomial", firth=True).fit()
