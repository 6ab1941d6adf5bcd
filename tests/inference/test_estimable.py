"""What the data cannot estimate is said, and everything else keeps its estimate, error and test."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import KINDS, QUIET, frame, model

import penreg

Notice = penreg.PenregWarning
SITES = frame("cox", 300).assign(site=np.arange(300) % 6)


@pytest.mark.parametrize("method", ["lqa", "cd", "onestep"])
@pytest.mark.parametrize("lam", ["auto", "bic", 0])
def test_a_cox_column_that_is_constant_within_strata(method, lam):
    plain = model("cox", SITES, strata="site").fit(lam, method=method)
    with pytest.warns(Notice, match="constant within every stratum.*'urban'"):
        fit = model("cox", SITES.assign(urban=1e6 + 0.1 * (SITES["site"] < 2)), strata="site").fit(
            lam, method=method
        )
    with pytest.warns(Notice, match="No estimate exists for 'urban'"):
        debiased = fit.debiased()
    assert np.isnan([fit.bse["urban"], debiased.params["urban"]]).all()
    assert_allclose([fit.params[:5], fit.bse[:5]], [plain.params, plain.bse], atol=1e-7)
    assert_allclose(debiased.conf_int()[:5], plain.debiased().conf_int())


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("groups", [None, "terms"])
@pytest.mark.parametrize("extra", ["C(site)", "C(level)", "I(e + site)", "I(y < 2)", "late"])
def test_other_columns_that_no_risk_set_can_see(extra, groups):
    data = SITES.assign(
        level=np.where(SITES["site"] < 3, SITES["site"], 3 + (SITES["e"] > 0)), late=np.arange(300) % 5 < 2
    )
    data = data.assign(dead=data["dead"] & (data["y"] >= 2), start=1000.0 * data["late"])
    data["stop"] = data["y"] + data["start"]
    options = {"status": "dead", "strata": "site", "entry": "start", "penalty_groups": groups}
    seen = "I((site > 2) & (e > 0))" if extra == "C(level)" else "1"
    fit, plain = (
        penreg.cox(f"stop ~ a + b + e + {terms}", data, **options).fit(0) for terms in (extra, seen)
    )
    assert len(fit.notes) > 0
    ab = ["a", "b"]
    assert_allclose([fit.params[ab], fit.bse[ab]], [plain.params[ab], plain.bse[ab]], rtol=1e-6)
    assert_allclose(fit.debiased().params[ab], plain.debiased().params[ab], rtol=1e-6)
    # A Cox model's leverages are approximate, and depend a little on how the columns are coded.
    assert_allclose(fit.debiased().bse[ab], plain.debiased().bse[ab], rtol=0.01)


@pytest.mark.filterwarnings(QUIET, "ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("empty", [["ar"], ["br"], ["ap"], ["ar", "bq"], ["ar", "br"]])
def test_an_interaction_with_empty_cells_is_tested_as_by_anova(empty):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"A": rng.choice(list("abc"), 300), "B": rng.choice(list("pqr"), 300), "y": rng.normal(size=300)}
    )
    data = data[~(data["A"] + data["B"]).isin(empty)]
    expected = sm.stats.anova_lm(*(smf.ols(terms, data).fit() for terms in ("y ~ A + B", "y ~ A * B"))).iloc[
        1
    ]
    test = (
        penreg.ols("y ~ A * B", data).fit(cov_type="nonrobust").debiased().wald_test_terms().table.loc["A:B"]
    )
    assert_allclose(test.iloc[:3], expected[["F", "Pr(>F)", "df_diff"]])
    cells = pd.DataFrame([(a, b) for a in "abc" for b in "pqr"], columns=["A", "B"])
    with pytest.warns(Notice, match=f"cannot estimate the mean of {len(empty)} of these rows"):
        penreg.ols("y ~ A * B", data).fit(0).get_prediction(cells)


@pytest.mark.parametrize("cov_type", ["sandwich", "HC1", "HC3", "HAC"])
@pytest.mark.parametrize("kind", ["ols", "poisson", "rlm", "cox"])
def test_a_row_of_leverage_one_keeps_its_own_noise(kind, cov_type):
    if (kind, cov_type) == ("cox", "HC3"):
        cov_type = "HC0"
    data = frame(kind, 200)
    row = data.index[(data["y"] >= 3) & (data["y"] < 30) & data.get("dead", True)][0]
    built = model(kind, data.assign(alone=1.0 * (data.index == row)))
    with pytest.warns(Notice, match=f"through row {row} .leverage 1"):
        fit = built.fit(0, cov_type=cov_type)
    with pytest.warns(Notice, match=f"through row {row} .leverage 1"):
        debiased = fit.debiased()
    classical = built.fit(0, cov_type="nonrobust")
    assert_allclose(
        [fit.bse["alone"], debiased.bse["alone"]],
        [classical.bse["alone"], classical.debiased().bse["alone"]],
        rtol=0.1,
    )
    assert debiased.df["alone"] > 50
    if kind == "ols" and cov_type == "sandwich":
        assert_allclose(fit.bse[:6], model(kind, data.drop(row)).fit(0).bse)


def test_leverage_one_after_a_selection_is_in_the_summary():
    built = model("ols", frame().assign(alone=np.arange(100) == 7), unpenalized="alone")
    fit = built.fit("bic")
    assert "model-based at leverage 1 (1 row)" in str(fit.summary())
    assert fit.bse["alone[T.True]"] == pytest.approx(
        built.fit("bic", cov_type="nonrobust").bse["alone[T.True]"], rel=0.05
    )


def test_as_many_coefficients_as_rows():
    tiny = frame(n=4)[["y", "a", "b", "c"]]
    fit = penreg.ols("y ~ .", tiny).fit(10.0)
    with pytest.warns(Notice, match="No standard errors exist"):
        assert fit.debiased().bse.isna().all()


@pytest.mark.parametrize("terms", ["u + v", "u * v"])
def test_a_small_table_of_counts_gets_model_based_errors(terms):
    table = pd.DataFrame({"u": [0, 1, 0, 1], "v": [0, 0, 1, 1], "y": [100, 200, 150, 302]})
    fit, expected = (
        penreg.poisson(f"y ~ {terms}", table).fit(0),
        smf.poisson(f"y ~ {terms}", table).fit(disp=0).bse,
    )
    assert_allclose([fit.bse, fit.debiased().bse], [expected, expected], rtol=0.01)
    assert "assume no overdispersion" in fit.notes[0]
    assert_allclose(penreg.poisson(f"y ~ {terms}", table, var_weights=np.full(4, 9)).fit(0).bse, fit.bse)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_separating_column_does_not_spoil_the_others_clustered_errors(kind):
    data = frame(kind, 200).assign(g=np.arange(200) % 20)
    data = data.assign(u=1 * (data.index < 6), y=data["y"] * (data.index >= 6))
    fits = (
        model(kind, rows, formula).fit(0, cov_type="cluster", cov_kwds={"groups": "g"}).debiased()
        for rows, formula in ((data, "y ~ a + u"), (data[6:], "y ~ a"))
    )
    assert_allclose(*(fit.bse["a"] for fit in fits), rtol=0.1)


def test_nested_effects_are_found_under_a_ridge_too():
    built = penreg.ols(
        "y ~ a + C(g)", frame(n=80).assign(g=np.arange(80) // 2), penalty="ridge", unpenalized="g"
    )
    with pytest.warns(Notice, match="single cluster"):
        assert list(built.fit(0.05, cov_type="cluster", cov_kwds={"groups": "g"}).bse.dropna().index) == ["a"]


@pytest.mark.parametrize("kind", KINDS)
def test_effects_nested_in_clusters_have_no_errors_and_the_rest_keep_theirs(kind):
    data = frame(kind, 400).assign(g=np.arange(400) // 40)
    built, clustered = (
        model(kind, data, "y ~ a + b + C(g)"),
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    )
    with pytest.warns(Notice, match=r"No standard error exists for .*'C\(g\)\[T.1\]'.*single cluster"):
        fit = built.fit(0, **clustered)
    with pytest.warns(Notice, match="single cluster"):
        debiased = fit.debiased()
    with pytest.warns(Notice) as caught:
        boot = fit.bootstrap(10)
    assert any("single row or cluster" in str(each.message) for each in caught)
    for each in (fit, pickle.loads(pickle.dumps(fit)), debiased, boot):
        assert list(each.bse.dropna().index) == ["a", "b"]
    for each in (fit, debiased):
        assert list(each.wald_test_terms().table["pvalue"].dropna().index) == ["a", "b"]
    assert np.isnan(fit.t_test("a = b, C(g)[T.1] = C(g)[T.2]").pvalue).tolist() == [False, True]
    assert fit.wald_test("a = 0, b = 0").pvalue < 0.01 and np.isnan(fit.wald_test("C(g)[T.1] = 0").pvalue)
    assert debiased.select(0.1) == ["a", "b"]
    if kind == "ols":
        theirs = smf.ols("y ~ a + b + C(g)", data).fit(cov_type="cluster", cov_kwds={"groups": data["g"]})
        assert_allclose(fit.bse[["a", "b"]], theirs.bse[["a", "b"]])


def test_one_treated_cluster_has_no_error_but_several_have():
    data, clustered = (
        frame(n=400).assign(g=np.arange(400) // 20),
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    )
    with pytest.warns(Notice, match="No standard error exists for 'I.g < 1..T.True.':"):
        penreg.ols("y ~ a + I(g < 1)", data).fit(0, **clustered)
    assert penreg.ols("y ~ a + I(g < 8)", data).fit(0, **clustered).bse.notna().all()


@pytest.mark.parametrize(("rare", "lost"), [("z", ["g[T.z]"]), ("a", ["Intercept", "g[T.u]", "g[T.v]"])])
def test_a_level_that_is_absent_from_a_resample(rare, lost):
    data = frame(n=120).assign(g=[rare] * 3 + ["u", "v", "v"] * 39)
    fit = penreg.ols("y ~ a + g", data.assign(y=data["y"] + 30 * (data["g"] == rare))).fit(0)
    with pytest.warns(Notice, match="left out for it"):
        boot = fit.bootstrap(100)
    seeds = np.random.SeedSequence(0).spawn(100)
    absent = [
        not np.random.default_rng(seed).multinomial(120, np.full(120, 1 / 120))[:3].any() for seed in seeds
    ]
    assert any(absent) and (boot.draws.isna() == np.outer(absent, fit.params.index.isin(lost))).all(axis=None)
    assert (boot.frequency == 1).all() and (boot.draws[lost].abs().min() > 20).all()
    assert boot.conf_int().notna().all(axis=None) and "left out for it" in str(boot.summary())
    with pytest.warns(Notice, match="constant in a half sample"):
        penreg.ols("y ~ a + I(g == rare)", data).fit().stability_selection(30)


def pairs(size=2, sets=100):
    rng = np.random.default_rng(1)
    case = np.tile(np.arange(size) == 0, sets)
    return pd.DataFrame(
        {"set": np.arange(sets * size) // size, "case": case, "t": 1.0, "a": rng.normal(0.3 * case)}
    )


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
@pytest.mark.parametrize("size", [2, 5])
def test_matched_sets_get_the_errors_of_a_conditional_logit(size):
    data = pairs(size)
    expected = (
        sm.ConditionalLogit(1 * data["case"], data[["a"]], groups=data["set"]).fit(method="newton").bse["a"]
    )
    fit = penreg.cox("t ~ a", data, status="case", strata="set").fit(0)
    assert_allclose([fit.bse["a"], fit.debiased().bse["a"]], expected, rtol=1e-5)
    assert "model-based" in str(fit.summary()) and "model-based" in str(fit.debiased().summary())
    weighted = penreg.cox("t ~ a", data, status="case", strata="set", var_weights=1 + data["set"] % 2).fit(0)
    assert weighted.bse["a"] == pytest.approx(expected, rel=0.25)


def test_the_bootstrap_draws_whole_matched_sets():
    data = pairs()
    boot = penreg.cox("t ~ a", data, status="case", strata="set").fit(0).bootstrap(2, seed=3)
    for draw, seed in zip(boot.draws["a"], np.random.SeedSequence(3).spawn(2)):
        drawn = [
            data[data["set"] == old].assign(set=new)
            for new, old in enumerate(np.random.default_rng(seed).integers(100, size=100))
        ]
        assert draw == pytest.approx(
            penreg.cox("t ~ a", pd.concat(drawn), status="case", strata="set").fit(0).params["a"]
        )
