"""`debiased(method="double_selection")` against published figures, and against its definition."""

import numpy as np
import pandas as pd
import plugin_by_hand as by_hand
import pytest
import statsmodels.api as sm
from plugin_by_hand import confounded
from scipy import sparse, stats
from support import QUIET, Notice, every_kind, model

import penreg
from penreg import Plugin

STATA = Plugin(rules="stata")


def double(res, terms="d", **options):
    return res.debiased(terms, method="double_selection", **options)


def numbers(found, name="d"):
    return found.params[name], found.bse[name]


def controls_by_hand(data, **options):
    X = data.drop(columns=["y", "d"])
    union = {*by_hand.chosen(data["y"], X, **options), *by_hand.chosen(data["d"], X, **options)}
    return [name for name in X if name in union]


def design(data, controls):
    return sm.add_constant(data[["d", *controls]])


def test_hdms_estimate_of_convergence(external):
    res = penreg.ols("Outcome ~ .", external("growth").drop(columns="intercept")).fit("plugin")
    found = double(res, "gdpsh465")
    assert "{:.5f} {:.5f}".format(*numbers(found, "gdpsh465")) == "-0.05001 0.01579"
    assert len(found.controls["gdpsh465"]) == 7


@pytest.mark.parametrize(
    ("cov_type", "printed"), [("sandwich", "0.3927611 0.0726676"), ("nonrobust", "0.3913455 0.0561862")]
)
def test_statas_estimates_of_institutions(external, cov_type, printed):
    data = external("ajr")
    data = data[["logpgp95", "avexpr", *data.loc[:, "lat_abst":"oilres"]]]
    data = data.astype("float32").astype(float)  # as Stata stores them; the file rounds these to nine digits
    res = penreg.ols("logpgp95 ~ .", data).fit(STATA, cov_type=cov_type)
    assert "{:.7f} {:.7f}".format(*numbers(double(res, "avexpr"), "avexpr")) == printed


@pytest.mark.parametrize("rules", ["hdm", "stata"])
@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "HC1", "HC3"])
def test_it_is_least_squares_beside_both_selections(rules, cov_type):
    data, n = confounded(), 200
    found = double(model("ols", data).fit(0, cov_type=cov_type), plugin=Plugin(rules=rules))
    controls = controls_by_hand(
        data, rules=rules, variance=None if cov_type == "nonrobust" else by_hand.robust
    )
    assert sorted(found.controls["d"]) == sorted(controls) and {"x0", "x1"} <= set(controls)
    theirs = sm.OLS(data["y"], design(data, controls)).fit(cov_type=cov_type.replace("sandwich", "HC0"))
    divisor = n - len(controls) - 1 if rules == "hdm" else n
    factor = {"sandwich": n / divisor, "nonrobust": theirs.df_resid / divisor}.get(cov_type, 1)
    assert numbers(found) == pytest.approx((theirs.params["d"], theirs.bse["d"] * np.sqrt(factor)), rel=1e-9)
    assert found.pvalues["d"] == pytest.approx(2 * stats.norm.sf(abs(found.tvalues["d"])), rel=1e-6)


def test_clusters_count_in_the_selection_and_the_errors():
    data, groups = confounded(n=300), np.arange(300) // 10
    shared = np.random.default_rng(1).standard_normal((30, 12))[groups]
    data[[f"x{j}" for j in range(20, 30)]] = shared[:, :10]
    data[["y", "d"]] += shared[:, 10:] * [2, 3]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    found = double(model("ols", data).fit(0, **options))
    controls = controls_by_hand(data, variance=by_hand.clustered(groups))
    assert sorted(found.controls["d"]) == sorted(controls) != sorted(controls_by_hand(data))
    theirs = sm.OLS(data["y"], design(data, controls)).fit(**options)
    assert numbers(found) == pytest.approx(numbers(theirs), rel=1e-9) and found.df["d"] == 29


def test_weights_and_serial_correlation():
    data, w = confounded(), np.random.default_rng(1).uniform(0.2, 3, 200)
    found = double(model("ols", data, var_weights=w).fit(0), plugin=STATA)
    theirs = sm.WLS(data["y"], design(data, controls_by_hand(data, rules="stata", w=w)), w).fit(
        cov_type="HC0"
    )
    assert numbers(found) == pytest.approx(numbers(theirs), rel=1e-9)
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}
    found = double(model("ols", data).fit(0, **options), plugin=STATA)
    theirs = sm.OLS(data["y"], design(data, found.controls["d"])).fit(**options)
    assert numbers(found) == pytest.approx(numbers(theirs), rel=1e-9)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_glm_weights_the_targets_lasso(kind):
    data = confounded(kind, 400, seed=3)
    family = sm.families.Binomial() if kind == "logit" else sm.families.Poisson()
    res = model(kind, data, penalty="lasso", unpenalized="d").fit(STATA)
    mean, X = res.refit().fittedvalues, data.filter(like="x")
    for_target = by_hand.chosen(data["d"], X, rules="stata", w=family.variance(mean))
    assert for_target != by_hand.chosen(data["d"], X, rules="stata")
    controls = sorted({*for_target, *res.selected} - {"d"})
    found = double(res)
    assert sorted(found.controls["d"]) == controls
    theirs = sm.GLM(data["y"], design(data, controls), family).fit(cov_type="HC0", tol=1e-13)
    assert numbers(found) == pytest.approx(numbers(theirs), rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"), [("rlm", {"scale": 1.0}), ("cox", {"strata": np.arange(300) % 3})]
)
def test_robust_and_cox_models_keep_the_confounder(kind, options):
    data = confounded(kind, 300)
    found = double(model(kind, data, **options).fit(0), plugin=STATA)
    assert {"x0", "x1", "x2"} <= set(found.controls["d"]) and len(found.controls["d"]) < 15
    plain = model(kind, data, "y ~ d + " + " + ".join(found.controls["d"]), **options).fit(0, cov_type="HC0")
    assert numbers(found) == pytest.approx(numbers(plain), rel=1e-6)


@pytest.mark.parametrize("method", ["double_selection", "crossfit"])
def test_a_cox_model_ignores_what_its_strata_take_up(method):
    data, strata = confounded("cox", 300), np.arange(300) % 3
    moved = data.assign(d=data["d"] + 3 * strata, x25=data["x25"] + 6 * strata)
    first, second = (
        model("cox", each, strata=strata).fit(0).debiased("d", method=method) for each in (data, moved)
    )
    assert first.controls == second.controls and numbers(first) == pytest.approx(numbers(second))


@every_kind
@pytest.mark.parametrize("method", ["double_selection", "crossfit"])
def test_spellings_of_one_model_agree(kind, method):
    data, counts = confounded(kind, 150, 20), np.random.default_rng(0).integers(0, 4, 150)
    options = {"rlm": {"scale": 1.0}, "cox": {"ties": "breslow"}}.get(kind, {})

    def estimate(data, **more):
        folds = {"folds": data.index.to_numpy() % 3} if method == "crossfit" else {}
        res = model(kind, data.reset_index(drop=True), **options, **more).fit("plugin")
        return numbers(res.debiased("d", method=method, **folds))

    expected = pytest.approx(estimate(data.loc[data.index.repeat(counts)]), rel=1e-6)
    assert estimate(data, freq_weights=counts) == expected
    assert (
        estimate(data.assign(x0=1e4 - 1e3 * data["x0"]), freq_weights=counts, standardize=False) == expected
    )


@pytest.mark.parametrize("method", ["double_selection", "crossfit"])
def test_sparse_columns_and_offsets(method):
    data = confounded()
    X = np.column_stack([np.ones(200), data["d"], np.maximum(data.filter(like="x") - 2, 0)])
    y, offset = data["y"].to_numpy(), np.sin(np.arange(200))
    plain = penreg.PenalizedOLS(y, X).fit(0).debiased(1, method=method)
    other = (
        penreg.PenalizedOLS(y + offset, sparse.csr_array(X), offset=offset).fit(0).debiased(1, method=method)
    )
    np.testing.assert_allclose([other.params, other.bse], [plain.params, plain.bse], rtol=1e-8)


def test_a_factor_is_one_target_and_unpenalized_columns_are_always_controls():
    data = confounded()
    data["g"] = pd.qcut(data.pop("d"), 3, labels=list("abc")).astype(str)
    found = double(model("ols", data, unpenalized="x29").fit(0), "g", plugin=STATA)
    assert {"x0", "x29"} <= set(found.controls["g"])
    theirs = sm.OLS.from_formula("y ~ g + " + " + ".join(found.controls["g"]), data).fit(cov_type="HC0")
    np.testing.assert_allclose([found.params, found.bse], [theirs.params[1:3], theirs.bse[1:3]])
    test = theirs.wald_test(np.eye(len(theirs.params))[1:3], use_f=False, scalar=True)
    assert found.wald_test_terms().table["pvalue"].iloc[0] == pytest.approx(test.pvalue, rel=1e-4)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("method", ["double_selection", "crossfit"])
def test_every_term_is_the_target_in_turn(method):
    res = model("ols", confounded(p=20).assign(flat=1.0)).fit("plugin")
    found = res.debiased(method=method)
    assert list(found.params.index[found.params.isna()]) == ["Intercept", "flat"]
    assert "'Intercept' is not estimated" in " ".join(found.notes)
    assert numbers(found) == pytest.approx(numbers(res.debiased("d", method=method)))


@pytest.mark.parametrize("method", ["double_selection", "crossfit"])
def test_it_says_where_it_cannot_be_trusted(method):
    data = confounded()
    nearly = data.assign(d=data["x0"] + 0.01 * data["d"])
    few = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200) % 8}}
    for res, words in [
        (model("ols", nearly).fit(0), "almost exactly"),
        (model("ols", data[:40], unpenalized=[f"x{j}" for j in range(22)]).fit(0), "use up most of the rows"),
        (model("ols", data).fit(0, **few), "only 8 clusters"),
    ]:
        with pytest.warns(Notice) as caught:
            res.debiased("d", method=method)
        assert words in " ".join(str(each.message) for each in caught)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("method", ["double_selection", "crossfit"])
def test_what_has_no_estimate_is_nan(method):
    data = confounded()
    exact = model("ols", data.assign(d=data["x0"] - data["x1"])).fit("plugin")
    separated = model("logit", data.assign(y=data["d"] > 1), firth=False).fit("plugin")
    assert all(np.isnan(res.debiased("d", method=method).params["d"]) for res in (exact, separated))


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("seed", [2, 7, 11, 14])
def test_cross_fitting_gives_a_separating_target_no_estimate(seed):
    data = confounded(seed=seed)
    fit = model("logit", data.assign(y=data["d"] > 1), firth=False).fit("plugin")
    assert np.isnan(fit.debiased("d", method="crossfit").params["d"])


def test_the_fits_own_plugin_is_the_default():
    fitted = model("ols", confounded())
    own = Plugin(rules="stata", c=2)
    expected = numbers(double(fitted.fit(0), plugin=own))
    assert numbers(double(fitted.fit(own))) == numbers(double(fitted.fit(own).refit())) == expected
    assert numbers(double(fitted.fit(0))) != expected


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "double"}, ValueError, "Unknown method 'double'"),
        ({"plugin": STATA}, ValueError, "method='auto' does not use plugin"),
        ({"method": "double_selection", "folds": 5}, ValueError, "does not use folds.*'crossfit'"),
        ({"method": "double_selection", "learner": 1}, ValueError, "does not use learner"),
        ({"method": "double_selection", "plugin": "stata"}, TypeError, r"Plugin\(rules='stata'\)"),
        ({"method": "crossfit", "plugin": Plugin("cluster")}, ValueError, "needs the clusters"),
    ],
)
def test_bad_arguments_name_the_remedy(options, error, words):
    with pytest.raises(error, match=words):
        model("ols").fit(0).debiased("a", **options)
