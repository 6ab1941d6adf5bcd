"""At lam=0 every model is the ordinary one."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import KINDS, REFERENCE, frame, model, numeric_gradient

import penreg

F, L = sm.families, sm.families.links
FAMILIES = [
    *(
        F.Binomial(link)
        for link in (L.Logit(), L.Probit(), L.CLogLog(), L.LogLog(), L.Cauchy(), L.Log(), L.LogC())
    ),
    *(F.Poisson(link) for link in (L.Log(), L.Identity(), L.Sqrt())),
    *(F.Gaussian(link) for link in (L.Identity(), L.Log(), L.InversePower())),
    *(F.Gamma(link) for link in (L.InversePower(), L.Log(), L.Identity())),
    *(F.InverseGaussian(link) for link in (L.InverseSquared(), L.Log(), L.Identity())),
    *(F.NegativeBinomial(link, alpha=0.5) for link in (L.Log(), L.Identity())),
    *(F.Tweedie(link, var_power=1.4) for link in (L.Log(), L.Power(0.5))),
]
BIRTHS = penreg.datasets.load("birthwt")
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize("family", FAMILIES, ids=lambda f: f"{type(f).__name__}-{type(f.link).__name__}")
def test_every_family_and_link(family):
    rng, n = np.random.default_rng(1), 300
    X = sm.add_constant(rng.uniform(-1, 1, (n, 3)))
    is_binomial = isinstance(family, F.Binomial)
    mean = (0.4 if is_binomial else 3) * np.exp(X[:, 1:] @ [0.25, -0.15, 0])
    if is_binomial:
        y = rng.binomial(1, mean)
    else:
        y = (
            rng.poisson(mean)
            if isinstance(family, F.Poisson | F.NegativeBinomial | F.Tweedie)
            else rng.gamma(8, mean / 8)
        )
    rows = {
        "freq_weights": rng.integers(1, 4, n),
        "var_weights": rng.uniform(0.5, 2, n),
        "offset": rng.uniform(0, 0.01, n),
    }
    ours = penreg.PenalizedGLM(y, X, family, **rows)
    for cov_type in ("HC0", "nonrobust"):
        fit = ours.fit(0, cov_type=cov_type)
        theirs = sm.GLM(y, X, family, **rows).fit(
            cov_type=cov_type, tol=1e-13, tol_criterion="params", maxiter=500
        )
        assert_allclose(fit.params, theirs.params, atol=1e-6)
        assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    assert_allclose([fit.deviance, fit.scale], [theirs.deviance, theirs.scale], rtol=1e-6)
    for name in ("fittedvalues", "resid_pearson", "resid_deviance", "resid_response"):
        assert_allclose(getattr(fit, name), getattr(theirs, name), atol=1e-5)
    if not isinstance(family, F.Gaussian):
        assert_allclose([fit.llf, fit.aic], [theirs.llf, theirs.aic], rtol=1e-6)
    for method in ("lqa", "cd"):
        assert ours.fit("bic", method=method).path.optimality.max() <= 1e-6


def test_least_squares_with_tests_and_predictions():
    data, formula = frame().assign(w=np.linspace(1, 3, 100)), "y ~ a + b + c"
    fit = penreg.ols(formula, data, var_weights="w").fit(0, cov_type="nonrobust")
    theirs = smf.wls(formula, data, weights=data["w"]).fit()
    for name in (
        "params",
        "bse",
        "pvalues",
        "resid",
        "llf",
        "aic",
        "bic",
        "rsquared",
        "scale",
        "df_resid",
        "df_model",
    ):
        assert_allclose(getattr(fit, name), getattr(theirs, name), rtol=1e-8)
    assert_allclose(fit.conf_int(0.1), theirs.conf_int(0.1))
    assert_allclose(fit.cov_params(), theirs.cov_params())
    assert_allclose(fit.t_test("a + 2 * b = 0, c = 0").pvalue, theirs.t_test("a + 2 * b = 0, c = 0").pvalue)
    assert_allclose(fit.f_test("a = 2, c = 0").pvalue, theirs.f_test("a = 2, c = 0").pvalue)
    assert_allclose(
        fit.wald_test_terms().table["pvalue"], theirs.wald_test_terms(scalar=True).table["pvalue"]
    )
    assert_allclose(
        fit.get_prediction(data[:5]).summary_frame(), theirs.get_prediction(data[:5]).summary_frame()
    )


def test_successes_and_failures_and_exposure():
    data = frame("poisson").assign(misses=3, years=np.linspace(1, 4, 100))
    fit = penreg.logit("y + misses ~ a + b", data).fit(0)
    theirs = smf.glm("y + misses ~ a + b", data, family=F.Binomial()).fit(cov_type="HC0", tol=1e-12)
    assert_allclose(
        [*fit.params, *fit.bse, fit.llf, fit.deviance],
        [*theirs.params, *theirs.bse, theirs.llf, theirs.deviance],
        rtol=1e-6,
    )
    fit = penreg.poisson("y ~ a + b", data, exposure="years").fit(0)
    theirs = smf.glm("y ~ a + b", data, family=F.Poisson(), exposure=data["years"]).fit(
        cov_type="HC0", tol=1e-12
    )
    assert_allclose(
        fit.get_prediction(data).summary_frame(),
        theirs.get_prediction(data, exposure=data["years"]).summary_frame(),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "norm",
    [
        sm.robust.norms.HuberT(),
        sm.robust.norms.TukeyBiweight(),
        sm.robust.norms.Hampel(),
        sm.robust.norms.AndrewWave(),
    ],
)
def test_robust_norms_at_the_same_scale(norm):
    data = frame("rlm")
    theirs = smf.rlm("y ~ a + b + c", data, M=norm).fit(conv="coefs", tol=1e-13, maxiter=1000)
    fit = penreg.rlm("y ~ a + b + c", data, M=norm, scale=theirs.scale).fit(0, cov_type="nonrobust")
    assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], atol=1e-6)
    assert_allclose(fit.weights, theirs.weights, atol=1e-6)
    assert all(
        penreg.rlm("y ~ .", data, M=norm).fit("bic", method=each).selected == ["a", "b"]
        for each in ("lqa", "cd")
    )


def test_the_robust_scale_is_that_of_statsmodels():
    data = penreg.datasets.load("stackloss")
    theirs = smf.rlm("stack_loss ~ air_flow + water_temp + acid_conc", data).fit(
        conv="coefs", tol=1e-13, maxiter=500
    )
    assert penreg.rlm("stack_loss ~ .", data).fit().scale == pytest.approx(theirs.scale)


@pytest.mark.parametrize("kind", KINDS)
def test_score_and_hessian_are_derivatives_of_loglike(kind):
    built = model(kind, freq_weights=1 + np.arange(100) % 3)
    fit = built.fit(0.05)
    at = fit.params.to_numpy() + 0.01
    assert_allclose(built.score(at), numeric_gradient(built.loglike, at), rtol=1e-5, atol=1e-5)
    assert_allclose(built.hessian(at), numeric_gradient(built.score, at), rtol=1e-5, atol=1e-5)
    assert fit.llf == built.loglike(fit.params)
    assert isinstance(fit._results, sm.regression.linear_model.base.LikelihoodModelResults)


COVARIANCES = [
    ("HC0", {}), ("HC1", {}), ("HC3", {}), ("cluster", {"groups": np.arange(189) // 7}),
    ("cluster", {"groups": np.arange(189) // 7, "use_correction": False}), ("HAC", {"maxlags": 3}),
    ("HAC", {"maxlags": 2, "use_correction": True}),
]  # fmt: skip


@pytest.mark.parametrize(("cov_type", "kwds"), COVARIANCES)
@pytest.mark.parametrize(
    ("family", "response"), [("gaussian", "bwt"), ("binomial", "low"), ("poisson", "ftv")]
)
def test_every_cov_type(family, response, cov_type, kwds):
    formula = f"{response} ~ age + lwt + smoke"
    if family == "gaussian":
        expected = smf.ols(formula, BIRTHS).fit(cov_type=cov_type, cov_kwds=kwds or None).bse
    elif cov_type in ("HC1", "HC3"):  # for these statsmodels gives HC0
        expected = REFERENCE["errors"][family][cov_type]
    else:
        expected = (
            smf.glm(formula, BIRTHS, family=getattr(F, family.title())())
            .fit(cov_type=cov_type, cov_kwds=kwds, tol=1e-13)
            .bse
        )
    assert_allclose(
        penreg.glm(formula, BIRTHS, family).fit(0, cov_type=cov_type, cov_kwds=kwds).bse, expected, rtol=1e-6
    )


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_overdispersion(scale):
    fit = penreg.poisson("ftv ~ age + lwt", BIRTHS).fit(0, cov_type="nonrobust", cov_kwds={"scale": scale})
    theirs = smf.glm("ftv ~ age + lwt", BIRTHS, family=F.Poisson()).fit(scale=scale, tol=1e-13)
    assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
