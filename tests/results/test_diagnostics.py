"""Marginal effects, influence and summary2: statsmodels' at lambda 0, and sound under a penalty."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import KINDS, frame, model, numeric_gradient

import penreg

BIRTHS = penreg.datasets.load("birthwt")
TERMS = " ~ C(race) + age + np.log(lwt) + smoke + ptl"
PROBIT = sm.families.Binomial(sm.families.links.Probit())
MODELS = {"logit": ("low", "binomial"), "probit": ("low", PROBIT), "poisson": ("ftv", "poisson")}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eydx"},
        {"at": "zero"},
        {"method": "eyex"},
        {"at": "mean", "method": "dyex", "atexog": {3: 30.0}},
        {"dummy": True},
        {"count": True, "dummy": True},
    ],
    ids=str,
)
def test_marginal_effects_are_statsmodels(name, options):
    response, family = MODELS[name]
    ours = penreg.glm(response + TERMS, BIRTHS, family).fit(0, cov_type="HC0").get_margeff(**options)
    fitted = getattr(smf, name)(response + TERMS, BIRTHS).fit(disp=0, tol=1e-12, cov_type="HC0")
    theirs = fitted.get_margeff(**options).summary_frame()
    assert_allclose(ours.summary_frame().iloc[:, :2], theirs.iloc[:, :2], rtol=1e-5, atol=1e-9)
    assert ours.summary_frame().axes[0].equals(theirs.index) and "marginal effects" in str(ours.summary())
    assert list(ours.summary_frame()) == list(theirs)


def test_marginal_effects_under_a_penalty_with_weights_and_an_exposure():
    data = frame("poisson").assign(years=np.linspace(1, 3, 100), w=1 + np.arange(100) % 3)
    fit = model("poisson", data, exposure="years", freq_weights="w").fit("bic")
    effects, X = fit.get_margeff(), fit.model.exog

    def effect_of_a(b):
        return b[1] * np.average(np.exp(X @ b) * data["years"], weights=data["w"])

    gradient = numeric_gradient(effect_of_a, fit.params.to_numpy())
    assert effects.margeff[0] == pytest.approx(effect_of_a(fit.params.to_numpy()))
    assert effects.margeff_se[0] == pytest.approx(np.sqrt(gradient @ fit.cov_params() @ gradient))
    dropped = fit.params.to_numpy()[1:] == 0
    assert dropped.any() and not effects.margeff[dropped].any() and np.isnan(effects.pvalues[dropped]).all()
    assert_allclose(np.average(fit.get_margeff("all").margeff, 0, data["w"]), effects.margeff)


def test_marginal_effects_of_a_linear_model_are_its_slopes_and_cox_has_none():
    fit = model("rlm").fit(0)
    assert_allclose([fit.get_margeff().margeff, fit.get_margeff().margeff_se], [fit.params[1:], fit.bse[1:]])
    with pytest.raises(NotImplementedError, match="predict_survival"):
        model("cox").fit(0).get_margeff()


def test_influence_in_least_squares_is_statsmodels():
    ours, theirs = penreg.ols("bwt" + TERMS, BIRTHS).fit(0), smf.ols("bwt" + TERMS, BIRTHS).fit()
    ours, theirs = ours.get_influence(), theirs.get_influence()
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-7)
    assert_allclose(ours.dfbeta, theirs.dfbeta, atol=1e-7)
    assert_allclose(ours.cooks_distance, theirs.cooks_distance)
    assert ours.dffits[1] == pytest.approx(theirs.dffits[1])


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_influence_in_a_glm_is_statsmodels(name):
    response, family = MODELS[name]
    ours = penreg.glm(response + TERMS, BIRTHS, family).fit(0)
    theirs = smf.glm(response + TERMS, BIRTHS, family=ours.model.family).fit(tol=1e-13).get_influence()
    for member in ("hat_matrix_diag", "resid_studentized", "cooks_distance", "d_params", "dfbetas"):
        assert_allclose(getattr(ours.get_influence(), member), getattr(theirs, member), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("groups", [None, ["u", "u", None, "v", "v"]])
@pytest.mark.parametrize("penalty", ["scad", "lasso", "ridge", "adaptive_lasso"])
@pytest.mark.parametrize("kind", ["ols", "logit", "poisson"])
def test_the_leverages_of_a_penalized_fit_add_up_to_its_edf(kind, penalty, groups):
    fit = model(kind, penalty=penalty, penalty_groups=groups).fit(0.05)
    assert fit.get_influence().hat_matrix_diag.sum() == pytest.approx(fit.edf)


@pytest.mark.parametrize("kind", KINDS)
def test_dfbeta_foretells_leaving_a_row_out(kind):
    data, options = frame(kind, 300), {"scale": 1.0} if kind == "rlm" else {}
    fit = model(kind, data, **options).fit(0)
    changes = [fit.params - model(kind, data.drop(i), **options).fit(0).params for i in range(20)]
    influence = fit.get_influence()
    assert np.linalg.norm(influence.dfbeta[:20] - changes) < 0.2 * np.linalg.norm(changes)
    assert len(influence.plot_influence().texts) == 5


def test_summary2_holds_frames_and_keeps_names_as_text():
    data = frame().rename(columns={"a": "<b>&_"})
    fit = model("ols", data).fit(0, cov_type="nonrobust")
    theirs = sm.OLS(data["y"], sm.add_constant(data.drop(columns="y"))).fit().summary2(alpha=0.1).tables[1]
    summary = fit.summary2(alpha=0.1)
    assert_allclose(summary.tables[1], theirs, atol=1e-9)
    assert list(summary.tables[1]) == list(theirs) and "<b>&_" in str(summary)
    assert "&lt;b&gt;&amp;_" in summary._repr_html_() and r"\&\_" in summary.as_latex()


def test_the_options_of_wald_test_terms():
    formula, options = "bwt ~ C(race) * age + smoke", {"combine_terms": ["race"], "scalar": True}
    options["extra_constraints"] = [("equal", np.array([[0, 1, -1, 0, 0, 0, 0.0]]))]
    ours = penreg.ols(formula, BIRTHS).fit(0, cov_type="nonrobust").wald_test_terms(**options).table
    theirs = smf.ols(formula, BIRTHS).fit().wald_test_terms(**options).table
    assert_allclose(ours.loc[theirs.index], theirs.astype(float))
