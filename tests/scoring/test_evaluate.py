"""The measures on test rows, and as the score of cross-validation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn import metrics
from statsmodels.duration.survfunc import SurvfuncRight
from support import QUIET, Notice
from with_gaps import FEW, FROM_R, MODELS, frame, gapped, model, pbc

import penreg
from penreg.scoring.concordance import concordance

STORED = FROM_R["evaluation"]


def test_a_logistic_model_against_val_prob_and_delong():
    births = penreg.datasets.load("birthwt")
    found = penreg.logit("low ~ age + lwt + smoke + ht + ui + ptl", births[::2]).fit(0).evaluate(births[1::2])
    assert_allclose(found.table["estimate"][list(STORED["logit"])], list(STORED["logit"].values()), rtol=1e-5)
    assert_allclose(found.bse["c"], STORED["delong"], rtol=0.02)  # they differ in n and n - 1


def test_a_cox_model_against_survival():
    res = model("cox", pbc()[::2], "time ~ age + edema + np.log(bili) + albumin + sex").fit(0)
    found = res.evaluate(pbc()[1::2], horizon=2000)
    assert_allclose(found.table["estimate"][list(STORED["cox"])], list(STORED["cox"].values()), rtol=1e-5)
    errors = STORED["cox_errors"]
    assert_allclose(found.bse[list(errors)], np.sqrt(209 / 208) * np.array(list(errors.values())), rtol=1e-4)
    # The plot's highest group, by statsmodels' Kaplan-Meier.
    risks = 1 - res.predict_survival(pbc()[1::2], [2000]).iloc[0]
    x, y = found.plot_calibration().lines[0].get_data()
    top = risks.sort_values(ascending=False).expanding().mean().loc[lambda means: means > x[-1] - 1e-9].index
    curve = SurvfuncRight(*pbc().loc[top, ["time", "dead"]].to_numpy(float).T)
    assert_allclose([x[-1], y[-1]], [risks[top].mean(), 1 - curve.surv_prob[curve.surv_times <= 2000][-1]])


@pytest.mark.parametrize("has_entry", [True, False])
def test_concordance_and_its_influence_by_counting_pairs(has_entry):
    rng = np.random.default_rng(0)
    risk, time, strata = rng.integers(8, size=60), rng.integers(3, 12, 60), rng.integers(2, size=60)
    status, entry, weights = rng.random(60) < 0.7, rng.integers(3, size=60) * 2 % time, rng.random(60)
    at_risk = (time[:, None] < time) | ((time[:, None] == time) & ~status)
    pairs = status[:, None] & at_risk & (entry * has_entry < time[:, None]) & (strata[:, None] == strata)
    entry = entry if has_entry else None

    def counted(w):
        return w @ (pairs * (1 + np.sign(risk[:, None] - risk)) / 2) @ w / (w @ pairs @ w)

    found = concordance(1.0 * risk, time, status, weights, strata, entry, with_influence=True)
    assert_allclose(found.value, counted(weights))
    assert_allclose(found.influence, weights * optimize.approx_fprime(weights, counted), atol=1e-7)


@pytest.mark.parametrize("kind", ["ols", "poisson", "quantreg", "mnlogit", "ordinal"])
def test_other_models_against_scikit_learn_and_statsmodels(kind):
    res, test = model(kind, frame(kind)).fit(0.02), frame(kind, seed=1)
    y, mean, eta = test["y"], res.predict(test), np.asarray(res.predict(test, which="linear"))
    if kind in ("mnlogit", "ordinal"):
        expected = {"deviance": 2 * metrics.log_loss(y, mean), "brier": metrics.brier_score_loss(y, mean)}
    elif kind == "quantreg":
        expected = {"deviance": 2 * metrics.mean_pinball_loss(y, mean)}
    else:
        line = sm.GLM(y, sm.add_constant(eta), sm.families.Poisson() if kind == "poisson" else None).fit()
        expected = dict(zip(["calibration_intercept", "calibration_slope"], line.params))
        expected |= {"rmse": metrics.root_mean_squared_error(y, mean), "r2": metrics.r2_score(y, mean)}
        expected["deviance"] = metrics.mean_tweedie_deviance(y, mean, power=1 * (kind == "poisson"))
    if kind == "mnlogit":
        own = y.to_numpy()[:, None] == np.arange(3)
        best = optimize.minimize(lambda b: -special.log_softmax(b[:3] + b[3] * eta, 1)[own].sum(), np.ones(4))
        expected |= {"c": metrics.roc_auc_score(y, mean, multi_class="ovr"), "calibration_slope": best.x[3]}
    found = res.evaluate(test).table["estimate"]
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-5)


@pytest.mark.parametrize("kind", MODELS)
def test_weights_are_repeated_rows_and_errors_are_the_jackknifes(kind):
    res, test = (
        model(kind, frame(kind)).fit(0.02),
        frame(kind, 300, seed=1).assign(site=lambda d: d.index % 15),
    )
    counts = 1 + np.arange(300) % 3
    weighted, long = (
        res.evaluate(test, freq_weights=counts),
        res.evaluate(test.loc[test.index.repeat(counts)]),
    )
    assert_allclose(weighted.table, long.table, rtol=1e-5, atol=1e-8)
    if kind != "quantreg":  # a quantile has no jackknife
        left_out = np.array([res.evaluate(test[test["site"] != k]).table["estimate"] for k in range(15)])
        assert_allclose(res.evaluate(test, groups="site").bse, left_out.std(axis=0) * np.sqrt(14), rtol=0.15)


def test_counts_of_trials_are_scored_as_their_long_form():
    long = frame("logit", 400).round(0)
    counts = long.groupby(["a", "b"], as_index=False)["y"].agg(yes="sum", no=lambda y: (1 - y).sum())
    grouped, single = (
        penreg.logit("yes + no ~ a + b", counts).fit(0),
        model("logit", long, "y ~ a + b").fit(0),
    )
    assert_allclose(grouped.evaluate(counts).table, single.evaluate(long).table, atol=1e-6)


def test_the_fits_clusters_are_found_in_the_test_rows():
    data = frame("ols").assign(site=lambda d: d.index // 6)
    res = model("ols", data).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert res.evaluate(data).table.equals(res.evaluate(data, groups=data["site"]).table)
    with pytest.warns(Notice, match="take the test rows as independent.*groups="):
        res.evaluate(data.drop(columns="site"))
    with pytest.warns(Notice, match="needs two clusters or more"):
        assert np.isfinite(res.evaluate(data.assign(site=1)).bse).all()


@pytest.mark.parametrize("kind", ["logit", "mnlogit", "ordinal"])
def test_test_rows_of_one_class(kind):
    data = frame(kind)
    with pytest.warns(Notice, match="all have the same outcome, so 'c', 'calibration_slope'"):
        found = model(kind, data).fit(0).evaluate(data[data["y"] == 1])
    assert list(found.table.dropna().index) == ["deviance", "brier"] and "same outcome" in str(found)


def test_what_a_cox_model_cannot_measure():
    data = frame("cox").assign(site=lambda d: d.index % 3)
    res = model("cox", data[data["site"] > 0], strata="site").fit(0)
    with pytest.raises(ValueError, match="no events in the validation or test rows"):
        res.evaluate(data.assign(dead=False))
    with pytest.raises(ValueError, match="horizon=0.5 is before the first event"):
        res.evaluate(data, horizon=0.5)
    with pytest.warns(Notice, match="followed until the horizon"):
        res.evaluate(data[data["site"] == 2].assign(dead=lambda d: d["y"] < 9), horizon=1e4)
    assert list(res.evaluate(data).table.index) == ["deviance", "c", "calibration_slope"]
    last = data[data["site"] == 2]
    risks = 1 - res.predict_survival(last, [10]).iloc[0]
    assert_allclose(
        res.evaluate(last.assign(dead=True), horizon=10).table["estimate"]["brier"],
        ((last["y"] <= 10) - risks).pow(2).mean(),
    )


def test_test_rows_with_gaps():
    test = gapped(frame("ols", seed=1))
    res = model("ols", gapped(frame("ols")), missing=FEW).fit()
    assert_allclose(
        res.evaluate(test).table["estimate"]["deviance"], (test["y"] - res.predict(test)).pow(2).mean()
    )
    with pytest.warns(Notice, match="missing values and are left out"):
        assert "Test rows dropped" in str(model("ols", frame("ols")).fit().evaluate(test))
    frames = model("ols", test, missing=FEW).imputed_frames()
    each, pooled = (
        np.array([res.evaluate(one).table for one in frames]),
        res.evaluate(penreg.Imputations(frames)),
    )
    assert_allclose(pooled.table["estimate"], each[..., 0].mean(axis=0))
    assert_allclose(
        pooled.bse**2, (each[..., 1] ** 2).mean(axis=0) + 4 / 3 * each[..., 0].var(axis=0, ddof=1)
    )


def test_labels_stay_text_in_the_plot():
    data = frame("mnlogit").assign(y=lambda d: d["y"].map({0: "_a", 1: "$b$", 2: "c"}))
    ax = model("mnlogit", data).fit(0).evaluate(data).plot_calibration()
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$b\$", "_a", "c", "ideal"]


BY_HAND = {
    "mse": metrics.mean_squared_error,
    "mae": metrics.mean_absolute_error,
    "auc": metrics.roc_auc_score,
    "brier": metrics.brier_score_loss,
    "error": lambda y, chances: np.where(np.isclose(chances, 0.5), 0.5, y != (chances > 0.5)).mean(),
}


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        *(("logit", name) for name in BY_HAND),
        ("ols", "mae"),
        ("cox", "c"),
        ("mnlogit", "auc"),
        ("ordinal", "brier"),
    ],
)
def test_cross_validation_by_another_measure(kind, measure):
    data, lams, folds = frame(kind), [0.25, 0.1, 0.01], np.arange(120) % 3
    res = model(kind, data, penalty="lasso").fit(penreg.CV(folds, measure=measure), lams)

    def score(lam, fold):
        fit, test = model(kind, data[folds != fold], penalty="lasso").fit(lam), data[folds == fold]
        if kind in ("logit", "ols"):
            return BY_HAND[measure](test["y"], fit.predict(test))
        return fit.evaluate(test).table["estimate"]["brier" if measure == "brier" else "c"]

    expected = pd.Series([np.mean([score(lam, fold) for fold in range(3)]) for lam in lams], lams)
    assert_allclose(res.path.table["cv"], expected, rtol=1e-5)
    assert res.lam == (expected.idxmax() if measure in ("auc", "c") else expected.idxmin())
    assert f"3-fold CV, {measure}" in str(res.summary()) and measure in res.path.plot_criterion().get_ylabel()


@pytest.mark.filterwarnings(QUIET)
def test_a_measure_under_a_link_that_has_no_mean_at_zero():
    res = penreg.glm("bili ~ albumin", pbc(), "gamma").fit(penreg.CV(measure="mae"), [0.5, 0.1])
    assert (res.path.table["cv"] < np.abs(pbc()["bili"] - pbc()["bili"].mean()).mean() * 1.05).all()


def test_a_measure_that_does_not_apply():
    with pytest.raises(ValueError, match="measure='auc' does not apply.*'deviance', 'mse', 'mae'"):
        model("ols", frame("ols")).fit(penreg.CV(measure="auc"))
    with pytest.raises(ValueError, match="No fold has a value of measure='auc'"):
        model("logit", frame("logit", 30)).fit(penreg.CV(30, measure="auc"))
    with pytest.raises(ValueError, match="Did you mean 'brier'"):
        penreg.CV(measure="briar")


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("kind", "classes"), [("logit", 2), ("mnlogit", 3), ("ordinal", 3)])
def test_tied_classes_count_as_a_random_guess(kind, classes):
    """The training rows are balanced, and the test rows all have one class."""
    data = frame("ols", 61).assign(y=np.arange(61) % classes)
    built, train = model(kind, pd.concat([data, data[60:]]), penalty="lasso"), np.arange(60)
    res = built.fit(penreg.CV([(train, [60, 61])], measure="error"), [20.0, 10.0])
    assert_allclose(res.path.table["cv"], 1 - 1 / classes)
