"""`debiased(method="crossfit")` against DoubleML, and against its definition."""

import json

import numpy as np
import pandas as pd
import plugin_by_hand as by_hand
import pytest
import statsmodels.api as sm
from plugin_by_hand import confounded
from scipy.optimize import brentq
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import KFold, RepeatedKFold, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from support import ROOT, Notice, model

import penreg

DOUBLEML = json.loads((ROOT / "tests/reference/doubleml.json").read_text())
CASES = {
    "least squares": ("diabetes", "y", "bmi", LinearRegression()),
    "lasso": ("diabetes", "y", "bmi", Lasso(2.0, tol=1e-12, max_iter=10**5)),
    "pair": ("diabetes", "y", "bp", (KNeighborsRegressor(15), Ridge(50.0))),
    "classifier": (
        "prostate",
        "lpsa",
        "svi",
        (Ridge(1.0), LogisticRegression(solver="newton-cholesky", tol=1e-12)),
    ),
}
FOLDS = np.arange(200) % 3


def crossfit(res, terms="d", **options):
    return res.debiased(terms, method="crossfit", **options)


def numbers(found, name="d"):
    return found.params[name], found.bse[name]


def held_out_residuals(y, X, w, folds=FOLDS):
    residuals = np.array(y, dtype=float)
    for test in (folds == k for k in np.unique(folds)):
        residuals[test] -= LinearRegression().fit(X[~test], y[~test], w[~test]).predict(X[test])
    return residuals


@pytest.mark.parametrize("case", CASES)
def test_it_matches_doubleml(case):
    source, response, target, learner = CASES[case]
    data, theirs = penreg.datasets.load(source), DOUBLEML[case]
    res = penreg.ols(f"{response} ~ .", data).fit(0)
    found = crossfit(res, target, folds=np.arange(len(data)) % 4, learner=learner)
    assert numbers(found, target) == pytest.approx((theirs["estimate"], theirs["se"]), rel=1e-9)
    assert found.pvalues[target] == pytest.approx(theirs["pvalue"], rel=1e-6)
    assert not hasattr(learner, "coef_")


def test_the_built_in_learner_is_tuned_inside_each_fold():
    data, residuals, used = confounded(), {"y": np.zeros(200), "d": np.zeros(200)}, set()
    X = data.filter(like="x")
    for name in residuals:
        for test in (k == FOLDS for k in range(3)):
            chosen = by_hand.chosen(data[name][~test], X[~test])
            fit = LinearRegression().fit(X[chosen][~test], data[name][~test])
            residuals[name][test] = data[name][test] - fit.predict(X[chosen][test])
            used.update(chosen)
    u, v = residuals.values()
    theta = v @ u / (v @ v)
    found = crossfit(model("ols", data).fit(0), folds=FOLDS)
    assert numbers(found) == pytest.approx((theta, np.linalg.norm(v * (u - theta * v)) / (v @ v)), rel=1e-9)
    assert set(found.controls["d"]) == used


@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "HC0"},
        {"cov_type": "HC1"},
        {"cov_type": "nonrobust"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200) % 30}},
    ],
    ids=lambda errors: errors["cov_type"],
)
def test_a_factor_with_weights_is_a_regression_of_residuals(errors):
    data, w = confounded(), np.random.default_rng(1).uniform(0.2, 3, 200)
    data["g"] = pd.qcut(data.pop("d"), 3, labels=list("abc")).astype(str)
    X, D = data.filter(like="x"), pd.get_dummies(data["g"], drop_first=True, dtype=float)
    theirs = sm.WLS(held_out_residuals(data["y"], X, w), held_out_residuals(D, X, w), w).fit(**errors)
    res = model("ols", data, var_weights=w).fit(0, **errors)
    found = crossfit(res, "g", folds=FOLDS, learner=make_pipeline(StandardScaler(), LinearRegression()))
    np.testing.assert_allclose([found.params, found.bse], [theirs.params, theirs.bse], rtol=1e-9)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_glm_solves_the_orthogonal_score(kind):
    data, controls, folds = confounded(kind, 400), ["x0", "x1", "x2"], np.arange(400) % 3
    family = sm.families.Binomial() if kind == "logit" else sm.families.Poisson()
    X, y, d = sm.add_constant(data[controls]).to_numpy(), data["y"].to_numpy(), data["d"].to_numpy()
    d, offset, rest, v = d - d.mean(), 0.3 * np.sin(np.arange(400)), np.zeros(400), np.zeros(400)
    for test in (folds == k for k in range(3)):
        fit = sm.GLM(y[~test], np.column_stack([d, X])[~test], family, offset[~test]).fit(tol=1e-13)
        rest[test] = X[test] @ fit.params[1:] + offset[test]
        v[test] = d[test] - sm.WLS(d[~test], X[~test], family.variance(fit.mu)).fit().predict(X[test])
    theta = brentq(lambda theta: v @ (y - family.fitted(rest + theta * d)), -1, 1, xtol=1e-14)
    mean = family.fitted(rest + theta * d)
    error = np.linalg.norm(v * (y - mean)) / (v * family.variance(mean) @ d)
    res = model(kind, data, "y ~ d + x0 + x1 + x2", unpenalized=controls, offset=offset).fit(0)
    assert numbers(crossfit(res, folds=folds)) == pytest.approx((theta, error), rel=1e-6)


@pytest.mark.parametrize("kind", ["logit", "poisson", "rlm", "cox"])
@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust"])
def test_with_many_rows_it_is_close_to_the_full_fit(kind, cov_type):
    full = model(kind, confounded(kind, 3000, 20)).fit(0, cov_type=cov_type)
    estimate, error = numbers(crossfit(full, folds=3))
    assert abs(estimate - full.params["d"]) < error and error == pytest.approx(full.bse["d"], rel=0.1)


def test_default_folds_keep_clusters_whole():
    class Watcher(LinearRegression):
        def fit(self, X, y):
            self.seen_ = set(X[:, -1])
            return super().fit(X, y)

        def predict(self, X):
            overlaps.append(len(self.seen_ & set(X[:, -1])))
            return super().predict(X)

    overlaps, data = [], confounded().assign(g=np.arange(200) // 8)
    res = model("ols", data).fit(0, cov_type="cluster", cov_kwds={"groups": "g"})
    crossfit(res, learner=Watcher())
    assert overlaps == [0] * 10
    with pytest.warns(Notice, match="folds split some clusters"):
        crossfit(res, folds=FOLDS)


@pytest.mark.filterwarnings("ignore:No standard error exists")
def test_effects_of_clusters_that_no_other_fold_has_seen():
    data, g = confounded(), np.arange(200) // 8
    effects = np.random.default_rng(0).standard_normal(25)[g]
    plain, moved = data.assign(g=g), data.assign(g=g, y=data["y"] + 9 * effects, d=data["d"] + 3 * effects)
    formula, errors = "y ~ . - g + C(g)", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    first, second = (
        numbers(crossfit(model("ols", each, formula, unpenalized="C(g)").fit(0.1, **errors)))
        for each in (plain, moved)
    )
    assert first == pytest.approx(second)
    with pytest.warns(Notice, match="vary only within one fold"):
        crossfit(model("ols", moved, formula).fit(0.1, **errors))


def test_a_level_with_one_row_is_doubted():
    res = model("ols", confounded().assign(d=np.arange(200) == 7)).fit(0.1)
    with pytest.warns(Notice, match="rests mostly on one row"):
        crossfit(res)


def test_every_kind_of_folds():
    data = confounded()
    res, X, ones = model("ols", data).fit(0), data.filter(like="x"), np.ones(200)
    assert numbers(crossfit(res, folds=KFold(4))) == numbers(crossfit(res, folds=np.arange(200) // 50))
    assert (
        numbers(crossfit(res))
        == numbers(crossfit(res, folds=5))
        != numbers(crossfit(res, folds=penreg.CV(seed=1)))
    )
    twice = list(KFold(4).split(X)) * 2
    assert numbers(crossfit(res, folds=twice)) == pytest.approx(numbers(crossfit(res, folds=KFold(4))))
    assert "mean of their predictions" in " ".join(
        crossfit(res, folds=RepeatedKFold(n_repeats=2, random_state=0)).notes
    )
    later = crossfit(res, folds=TimeSeriesSplit(2, test_size=40), learner=LinearRegression())
    assert "No fold holds out 120" in " ".join(later.notes)
    half = crossfit(res, folds=[(np.arange(100), np.arange(100, 200))], learner=LinearRegression())
    u, v = (held_out_residuals(data[name], X, ones, np.arange(200) // 100)[100:] for name in "yd")
    assert half.params["d"] == pytest.approx(v @ u / (v @ v))


def test_it_says_what_a_learner_did():
    data = confounded()
    res = model("ols", data).fit(0)
    assert 2 < len(crossfit(res, learner=Lasso(0.5)).controls["d"]) < 30
    weighted = model("ols", data, var_weights=np.linspace(1, 2, 200)).fit(0)
    found = crossfit(weighted, learner=(KNeighborsRegressor(), None))
    assert len(found.controls["d"]) == 30 and "takes no sample_weight" in " ".join(found.notes)
    with pytest.warns(Notice, match="worse than a constant"):
        crossfit(res, "x29", learner=DecisionTreeRegressor(random_state=0))


@pytest.mark.parametrize(
    ("kind", "options", "error", "words"),
    [
        ("logit", {"learner": Ridge()}, ValueError, "only in a linear model"),
        ("ols", {"learner": Ridge}, TypeError, r"write Ridge\(...\)"),
        ("ols", {"learner": "forest"}, TypeError, "scikit-learn estimator"),
        ("ols", {"learner": [Ridge()] * 3}, ValueError, "3 entries"),
        ("ols", {"learner": LogisticRegression()}, ValueError, "is a classifier"),
        (
            "ols",
            {"learner": Ridge(), "plugin": penreg.Plugin()},
            ValueError,
            "only one of plugin and learner",
        ),
        ("ols", {"folds": 1}, ValueError, "folds must be"),
        ("ols", {"folds": [(np.arange(60), np.arange(50, 100))]}, ValueError, "rows that it holds out"),
    ],
)
def test_bad_arguments_name_the_remedy(kind, options, error, words):
    with pytest.raises(error, match=words):
        crossfit(model(kind).fit(0), "a", **options)
