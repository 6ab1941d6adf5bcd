"""`fit("plugin")` against the definition of its lambda and loadings."""

import io
import pickle

import numpy as np
import pandas as pd
import plugin_by_hand as by_hand
import pytest
import statsmodels.api as sm
from plugin_by_hand import confounded
from scipy import sparse, stats
from support import QUIET, every_kind, frame, loss_gradient, model, slopes

import penreg
from penreg import Plugin
from penreg.sklearn import PenalizedRegressor

GROUPS, PERIODS = np.arange(200) // 5, np.arange(200) % 23
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}


def loadings(res):
    return pd.Series(res._values.loadings, res.params.index).drop("Intercept", errors="ignore")


def newey_west(scores):
    lagged = (2 * (1 - lag / 4) * (scores[lag:] * scores[:-lag]).sum(axis=0) for lag in (1, 2, 3))
    return by_hand.robust(scores) + sum(lagged)


def two_way(scores):
    first, second, cells = (
        by_hand.clustered(way)(scores) for way in (GROUPS, PERIODS, 100 * GROUPS + PERIODS)
    )
    return np.max([first + second - cells, first, second], axis=0)


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize(
    ("plugin", "errors", "definition"),
    [
        ("plugin", {}, {}),
        (Plugin(rules="stata"), {}, {"rules": "stata"}),
        (Plugin(c=0.8, gamma=0.2), {}, {"c": 0.8, "gamma": 0.2}),
        (Plugin("homoskedastic"), {}, {"variance": None}),
        ("plugin", {"cov_type": "nonrobust"}, {"variance": None}),
        ("plugin", CLUSTERED, {"variance": by_hand.clustered(GROUPS)}),
        (Plugin("robust"), CLUSTERED, {}),
        ("plugin", {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, {"variance": newey_west}),
        ("plugin", {"cov_type": "cluster", "cov_kwds": {"groups": [GROUPS, PERIODS]}}, {"variance": two_way}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*two-way:penreg.PenregWarning")
def test_a_linear_lasso_follows_the_definition(plugin, errors, definition, method):
    data, w = confounded(), np.random.default_rng(1).uniform(0.5, 2, 200) if method == "cd" else None
    X = data.drop(columns="y")
    lam, psi, coef = by_hand.plugin(data["y"], X, w=w, **definition)
    res = model("ols", data, penalty="lasso", var_weights=w).fit(plugin, method=method, **errors)
    assert res.lam == pytest.approx(lam) and 1 < len(res.selected) < 20
    np.testing.assert_allclose(slopes(res), coef, atol=1e-7)
    np.testing.assert_allclose(loadings(res) * np.sqrt(np.cov(X.T, aweights=w, ddof=0).diagonal()), psi)


def test_two_passes_still_show_where_they_started():
    for seed in range(5):
        data = confounded(seed=seed).drop(columns="y")
        coef = slopes(model("ols", data, "d ~ .", penalty="lasso").fit(Plugin(rules="stata")))
        np.testing.assert_allclose(coef, by_hand.plugin(data.pop("d"), data, "stata")[2], atol=1e-7)


@every_kind
@pytest.mark.parametrize("penalty", [penreg.Lasso(), penreg.SCAD(), penreg.ElasticNet(0.5)], ids=repr)
def test_the_fit_is_stationary_under_its_loadings(kind, penalty):
    data, weights = frame(kind, 200), np.array([1, 0.5, 1, 2, 0.1])
    res = model(kind, data, penalty=penalty, penalty_weights=weights).fit("plugin")
    threshold = 1.1 * stats.norm.isf(0.1 / np.log(200) / 10) / np.sqrt(200)
    assert penalty.derivative(0.0, res.lam) == pytest.approx(threshold)
    X = data[list("abcde")]
    gradient, coef = loss_gradient(kind, data, res, stats.zscore(X.to_numpy())), slopes(res) * X.std(ddof=0)
    pull = np.array([penalty.derivative(b, lam) for b, lam in zip(coef, res.lam * weights * loadings(res))])
    kept = coef.to_numpy() != 0
    np.testing.assert_allclose(gradient[kept], -(pull * np.sign(coef))[kept], atol=1e-6)
    assert (np.abs(gradient) < pull)[~kept].all() and kept[:2].all() and not kept[2:4].any()


@pytest.mark.parametrize("kind", ["logit", "poisson", "rlm", "cox"])
def test_loadings_are_the_spread_of_the_scores(kind):
    data = frame(kind, 200)
    data["y"] += np.arange(200) / 1000 * (kind == "cox")  # no ties
    res = model(kind, data, penalty="lasso").fit("plugin")
    refit, Z, y = res.refit(), stats.zscore(data[list("abcde")].to_numpy()), data["y"].to_numpy()
    if kind == "cox":
        at = (slopes(refit) * data[list("abcde")].std(ddof=0)).to_numpy()
        risk, dead = np.exp(Z @ at), data["dead"].to_numpy()
        shares = (y >= y[dead, None]) * risk
        shares /= shares.sum(axis=1)[:, None]
        gaps = Z - (shares @ Z)[:, None]  # of each row from each risk set's mean
        scores = np.einsum("ti,tij->ij", np.eye(200)[dead] - shares, gaps)
        floor = np.einsum("ti,tij->j", shares, gaps**2)
    elif kind == "rlm":
        scores, floor = Z * np.clip(refit.resid.to_numpy(), -1.345 * res.scale, 1.345 * res.scale)[:, None], 0
    else:
        mean = refit.fittedvalues.to_numpy()
        w = mean * (1 - mean) if kind == "logit" else mean
        Z = Z - w @ Z / w.sum()
        scores, floor = Z * (y - mean)[:, None], w @ Z**2 * min(1, np.mean((y - mean) ** 2 / w))
    np.testing.assert_allclose(loadings(res), np.sqrt(np.maximum(by_hand.robust(scores), floor) / 200), 1e-6)


def test_rare_indicators_without_events_are_not_selected():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(600), rng.random((600, 50)) < 0.05])
    y = rng.random(600) < 0.04
    res = penreg.PenalizedGLM(y, X, "binomial").fit("plugin")
    assert res.selected == [] and (y @ X == 0).any()
    assert res._values.loadings[1:].min() > y.std() / 2  # their own residuals are only about y.mean()


def test_unpenalized_columns_are_partialled_out():
    data = confounded()
    res = model("ols", data, penalty="lasso", unpenalized=["d", "x1"]).fit("plugin")
    net = by_hand.residuals(data.drop(columns=["d", "x1"]).to_numpy(), data[["d", "x1"]], np.ones(200))
    np.testing.assert_allclose(
        slopes(res).drop(["d", "x1"]), by_hand.plugin(net[:, -1], net[:, :-1])[2], atol=1e-7
    )
    assert (loadings(res)[["d", "x1"]] == 0).all()


@pytest.mark.parametrize("errors", [{}, CLUSTERED], ids=["robust", "clustered"])
def test_spellings_of_one_lasso_agree(errors):
    data, offset = confounded(p=250), np.sin(np.arange(200))
    y, X = data.pop("y").to_numpy(), sm.add_constant(np.maximum(data.to_numpy() - 2, 0))
    plain = penreg.PenalizedOLS(y, X, penalty="lasso").fit("plugin", **errors)
    assert plain.selected
    for other in [
        penreg.PenalizedOLS(y, sparse.csr_array(X), penalty="lasso"),
        penreg.PenalizedOLS(y, X, penalty="lasso", standardize=False),
        penreg.PenalizedOLS(y + offset, X, penalty="lasso", offset=offset, var_weights=np.full(200, 7.0)),
    ]:
        np.testing.assert_allclose(other.fit("plugin", **errors).params, plain.params, atol=1e-7)


def test_a_group_is_held_to_its_chi_squared_quantile():
    data = frame("ols", 200).assign(g=pd.Categorical(np.arange(200) % 6))
    for shift, is_kept in [(0, False), (2, True)]:
        shifted = data.assign(y=data["y"] + shift * (data["g"] == 2))
        res = model("ols", shifted, penalty="lasso", penalty_groups="terms").fit(Plugin("homoskedastic"))
        assert (res.params.filter(like="g[") != 0).tolist() == [is_kept] * 5
    quantile = stats.chi2.isf(0.1 / np.log(200) / 6, 5)
    expected = 1.1 * res.refit().resid.std(ddof=0) * np.sqrt(quantile / 200)
    np.testing.assert_allclose(res.lam * np.sqrt(5) * loadings(res).filter(like="g["), expected)


@pytest.mark.filterwarnings(QUIET)
def test_fits_that_leave_no_residuals():
    data = frame()
    exact = model("ols", data.assign(y=2 * data["a"] - data["b"])).fit("plugin")
    assert exact.selected == ["a", "b"] and (loadings(exact) > 0.1).all()
    assert model("logit", data.assign(y=data["a"] > 0), penalty="lasso").fit("plugin").selected == ["a"]
    assert model("ols", data.assign(y=1.0)).fit("plugin").selected == []
    assert model("ols", data, "y ~ a", unpenalized="a").fit("plugin").selected == ["a"]


def test_a_cluster_that_is_drawn_twice_counts_as_two():
    data, times = confounded(), np.random.default_rng(0).integers(0, 4, 40)[GROUPS]
    res = model("ols", data, penalty="lasso").fit("plugin", **CLUSTERED)
    part = res._data.sample.reweighted(times.astype(float))
    columns, coefs = part.original(res._search.run(part).fit)
    long = data.assign(g=GROUPS).loc[data.index.repeat(times)]
    copies = long.pop("g") + 40 * long.groupby(level=0).cumcount()
    expected = by_hand.plugin(long["y"], long.drop(columns="y"), variance=by_hand.clustered(copies))[2]
    np.testing.assert_allclose(coefs[0, 1:], expected[columns[1:] - 1], atol=1e-7)
    assert np.count_nonzero(coefs[0, 1:]) == np.count_nonzero(expected)


def test_the_results_do_all_that_others_do():
    data = confounded()
    res = model("ols", data, penalty="lasso").fit("plugin", **CLUSTERED)
    assert "(plugin, cluster loadings)" in str(res.summary()) and "'x1' " in " ".join(res.notes)
    same = model("ols", data, penalty="lasso", penalty_weights=loadings(res)).fit(res.lam, **CLUSTERED)
    np.testing.assert_allclose(res.bse, same.bse, rtol=1e-6)
    np.testing.assert_allclose(
        res.get_influence().hat_matrix_diag, same.get_influence().hat_matrix_diag, 1e-6
    )
    assert res.refit().selected == res.selected and "x1" in res.stability_selection(10).selected
    file = io.BytesIO()
    res.save(file)
    for twin in (penreg.load(file.getvalue()), pickle.loads(pickle.dumps(res))):
        assert loadings(twin).equals(loadings(res)) and str(twin.summary()) == str(res.summary())
        np.testing.assert_array_equal(twin.bootstrap(3).draws, res.bootstrap(3).draws)


def test_scikit_learn_takes_the_rule():
    data = confounded()
    y = data.pop("y")
    for lam, rules in [("plugin", "hdm"), (Plugin(rules="stata"), "stata")]:
        coef = PenalizedRegressor("lasso", lam=lam).fit(data, y).coef_
        np.testing.assert_allclose(coef, by_hand.plugin(y, data, rules)[2], atol=1e-7)


@pytest.mark.parametrize(
    "penalty", ["ridge", "tcs", penreg.TCS(True), "adaptive_lasso", "garrote", penreg.Lq(0.5)], ids=str
)
def test_a_penalty_without_a_threshold_is_refused(penalty):
    with pytest.raises(ValueError, match="plugin.*Use 'lasso'"):
        model("ols", penalty=penalty).fit("plugin")


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: model("ols").fit("plugin", lams=[1, 2]), "searches none"),
        (lambda: model("ols", penalty=penreg.SCAD([3, 4])).fit("plugin"), "give one value"),
        (lambda: model("ols").fit(Plugin("cluster")), "needs the clusters"),
        (lambda: Plugin("homoscedastic"), "Did you mean 'homoskedastic'"),
        (lambda: Plugin(rules="R"), "Unknown rules"),
        (lambda: Plugin(c=0), "c must be"),
        (lambda: Plugin(gamma=1), "gamma must be"),
    ],
)
def test_bad_arguments_name_the_remedy(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()
