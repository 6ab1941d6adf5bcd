"""The default fit leaves GCV only where GCV fails, and is always finite."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import METHODS, QUIET, frame, model

import penreg

BIRTHS = penreg.datasets.load("birthwt")


def with_an_empty_level(kind):
    data = frame(kind, 400)
    return data.assign(rare=1.0 * (~data.get("dead", data["y"] > 0) & (data.index % 10 == 0)))


@pytest.mark.parametrize(
    "built",
    [
        *map(model, ["logit", "poisson", "cox"]),
        penreg.logit("low ~ . - bwt + C(race)", BIRTHS),
        penreg.cox("time ~ . - id - status", pbc := penreg.datasets.load("pbc"), status=pbc["status"] == 2),
    ],
)
def test_an_ordinary_fit_is_gcvs(built):
    default, gcv = built.fit(), built.fit("gcv")
    assert str(default.summary()) == str(gcv.summary()) and default.params.equals(gcv.params)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["logit", "poisson", "cox"])
def test_a_level_without_events_leaves_the_other_errors_as_they_are(kind, method):
    data = with_an_empty_level(kind)
    with pytest.warns(
        penreg.SeparationWarning, match="along 'rare'.*Jeffreys' term .Firth's correction. was added"
    ):
        fit = model(kind, data, unpenalized="rare" if method == "onestep" or kind == "cox" else None).fit(
            method=method
        )
        debiased, refit = fit.debiased(), fit.refit()
    rest = model(kind, data[data["rare"] == 0].drop(columns="rare")).fit(0)
    for each in (fit, debiased, refit, pickle.loads(pickle.dumps(fit))):
        assert -7 < each.params["rare"] < -1 and 1.3 < each.bse["rare"] < 1.7  # half an event: sqrt(2)
        assert_allclose([each.params["a"], each.bse["a"]], [rest.params["a"], rest.bse["a"]], rtol=0.15)
        assert "Jeffreys' term" in str(each.summary())
    assert fit.converged


@pytest.mark.parametrize("kind", ["logit", "poisson", "cox"])
def test_no_remedy_unless_the_default_was_asked_for(kind):
    data = with_an_empty_level(kind)
    for options, lam in (({}, 0), ({}, "gcv"), ({"firth": False}, "auto")):
        with pytest.warns(penreg.SeparationWarning, match="no standard error is given") as caught:
            fit = model(kind, data, unpenalized="rare", **options).fit(lam)
        assert fit.bse.isna().all() and fit.params["rare"] < -8
        assert any("firth=True" in str(each.message) for each in caught) == (not options)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    "penalty", ["scad", "mcp", "lasso", "hard", "adaptive_lasso", "ridge", penreg.Lq(0.5)], ids=str
)
@pytest.mark.parametrize(
    "family", ["binomial", sm.families.Binomial(sm.families.links.Probit())], ids=["logit", "probit"]
)
def test_complete_separation_under_any_penalty(penalty, family):
    fit = penreg.glm("low ~ bwt + age + smoke", BIRTHS, family, penalty=penalty).fit()
    assert fit.converged and np.isfinite(fit.bse[["Intercept", *fit.selected]]).all()
    assert ((fit.fittedvalues > 0.5) == BIRTHS["low"]).mean() > 0.97


def log_loss(y, mean):
    return -np.log(np.clip(np.where(y, mean, 1 - mean), 1e-5, 1)).mean()


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("options", [{}, {"penalty": "lasso"}, {"penalty": "mcp"}], ids=str)
def test_noise_with_few_events_predicts_about_as_the_mean_does(options):
    losses = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(1090, 30))).add_prefix("x").assign(y=rng.binomial(1, 0.15, 1090))
        fit, test = penreg.logit("y ~ .", data[:90], **options).fit(), data[90:]
        losses.append([log_loss(test["y"], fit.predict(test)), log_loss(test["y"], data["y"][:90].mean())])
        assert options or "GCV overfits here, since it kept" in fit.notes[-1]
    assert np.sum(losses, axis=0)[0] < 1.03 * np.sum(losses, axis=0)[1]


def test_a_strong_signal_survives_few_events_and_the_summary_names_the_remedy():
    data = frame("logit", 70, seed=2).join(
        pd.DataFrame(np.random.default_rng(1).normal(size=(70, 20))).add_prefix("z")
    )
    fit = model("logit", data).fit()
    expected = model("logit", data, penalty=penreg.SCAD(l1_ratio=0.5)).fit("cv")
    assert "a" in fit.selected and fit.params.equals(expected.params) and fit.penalty == expected.penalty
    assert "ridge share of 0.5" in fit.notes[-1] and "5-fold CV" in str(fit.summary())


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("rows", "events"), [(100, 1), (100, 2), (12, 3)])
def test_too_few_events_or_rows_for_folds(rows, events):
    fit = model("logit", frame(n=rows).assign(y=lambda d: d["a"].rank() <= events)).fit()
    assert fit.converged and np.isfinite(fit.bse[["Intercept", *fit.selected]]).all()


@pytest.mark.filterwarnings(QUIET)
def test_the_bootstrap_repeats_the_remedy():
    assert model("logit", with_an_empty_level("logit")).fit().bootstrap(3).draws["rare"].between(-7, -1).all()


@pytest.mark.parametrize("kind", ["logit", "cox"])
def test_separation_is_said_when_the_ridge_is_what_keeps_the_fit_finite(kind):
    data = frame(kind, 20 if kind == "logit" else 60, seed=3).assign(
        y=lambda d: d["a"] > 0 if kind == "logit" else (-d["a"]).rank()
    )
    with pytest.warns(penreg.SeparationWarning, match="along 'a'.*without a penalty"):
        fit = model(kind, data).fit(lams=np.geomspace(1, 0.003, 6))
    assert fit.converged and np.isfinite(fit.bse["a"]) and "at least model-based" in str(fit.summary())
