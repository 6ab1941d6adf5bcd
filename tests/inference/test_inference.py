import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests
from support import KINDS, QUIET, frame, model, wide

import penreg
from benchmarks import coverage
from penreg import simulation


def test_with_few_columns_debiasing_is_the_full_fit_with_hc2():
    theirs = smf.ols("y ~ a + b + c + d + e", frame())
    fit = model("ols").fit("bic")
    debiased = fit.debiased()
    assert fit.selected == ["a", "b"]
    assert_allclose([debiased.params, debiased.bse], [theirs.fit().params, theirs.fit(cov_type="HC2").bse])
    assert_allclose(model("ols").fit(cov_type="HC3").debiased().bse, theirs.fit(cov_type="HC3").bse)
    assert_allclose(model("ols").fit(cov_type="nonrobust").debiased().conf_int(), theirs.fit().conf_int())
    assert_allclose(fit.debiased(["e", "c"]).pvalues, debiased.pvalues[["c", "e"]])


def test_clusters_get_the_bell_mccaffrey_correction():
    data, groups = frame(), np.arange(100) // 5
    fit = model("ols").fit(cov_type="cluster", cov_kwds={"groups": groups})
    X, residuals = fit.model.exog, model("ols", data).fit(0).resid.to_numpy()
    bread, scores = np.linalg.inv(X.T @ X), []
    for rows in np.split(np.arange(100), 20):
        spread, axes = np.linalg.eigh(np.eye(5) - X[rows] @ bread @ X[rows].T)
        scores.append(bread @ X[rows].T @ (axes / np.sqrt(spread)) @ axes.T @ residuals[rows])
    assert_allclose(fit.debiased().bse, np.linalg.norm(scores, axis=0))
    assert fit.debiased().df.max() <= 19


def test_the_bias_correction_of_a_log_odds():
    data = frame("logit", 40)
    share = data["y"].mean()
    expected = np.log(share / (1 - share)) - (2 * share - 1) / (2 * 40 * share * (1 - share))
    assert model("logit", data, "y ~ 1").fit().debiased().params.item() == pytest.approx(expected)


def test_a_dropped_confounder_is_controlled_for():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(100), rng.standard_normal((100, 200))])
    X[:, 2] = X[:, 1] + 0.5 * X[:, 2]
    y = 3 * X[:, 5] + 0.1 * X[:, 2] + rng.standard_normal(100)
    debiased = penreg.PenalizedOLS(y, X).fit("ebic").debiased("x1")
    oracle = penreg.PenalizedOLS(y, X[:, [0, 1, 2, 5]]).fit(0).debiased()
    assert {"x2", "x5"} <= set(debiased.controls["x1"])
    assert abs(debiased.params[0] - oracle.params[1]) < 0.5 * oracle.bse[1]
    assert 1 < debiased.bse[0] / oracle.bse[1] < 1.2


def test_adjusted_p_values_and_selection():
    debiased = penreg.PenalizedOLS(*wide()).fit().debiased()
    for ours, theirs in (("bh", "fdr_bh"), ("holm", "holm")):
        assert_allclose(
            debiased.adjusted_pvalues(ours)[1:], multipletests(debiased.pvalues[1:], method=theirs)[1]
        )
    assert debiased.select(0.1) == ["x1"] and np.isfinite(debiased.conf_int()).all()
    assert "Not shown" in str(debiased.summary())


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", ["A", "D clustered", "D heavy tails, Huber"])
def test_coverage_in_a_short_run(name):
    found = np.array([coverage.one_data_set(coverage.CASES[name], rep) for rep in range(60)])
    assert 0.92 < found[:, 0].mean() < 0.98
    assert found[:, 3, 4].mean() < 0.7  # the sandwich, for the smallest coefficient


@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "HAC"])
@pytest.mark.parametrize("kind", KINDS)
def test_double_selection_in_every_model(kind, cov_type):
    data = frame(kind, 150)
    data = data.join(pd.DataFrame(np.random.default_rng(1).standard_normal((150, 160))).add_prefix("z"))
    debiased = model(kind, data).fit(0.1, cov_type=cov_type).debiased(["a", "c"])
    full = model(kind, data, "y ~ a + b + c").fit(0, cov_type=cov_type)
    assert "double selection" in str(debiased.summary())
    assert (abs(debiased.params - full.params[["a", "c"]]) < 2 * debiased.bse).all()
    assert_allclose(debiased.bse, full.bse[["a", "c"]], rtol=0.35)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bootstrap_repeats_the_whole_procedure(kind):
    data = frame(kind)
    boot = model(kind, data).fit("bic").bootstrap(3, seed=7)
    for draw, seed in zip(boot.draws.to_numpy(), np.random.SeedSequence(7).spawn(3)):
        counts = np.random.default_rng(seed).multinomial(100, np.full(100, 0.01))
        assert_allclose(draw, model(kind, data.loc[data.index.repeat(counts)]).fit("bic").params, atol=1e-6)
    assert_allclose(boot.conf_int(0.5).T, boot.draws.quantile([0.25, 0.75]))
    assert_array_equal(boot.frequency, (boot.draws != 0).mean())


def test_a_cluster_bootstrap_draws_whole_clusters():
    data = frame(n=25)
    copied = model("ols", data.loc[data.index.repeat(9)], "y ~ a").fit(0)
    by_rows, by_clusters = copied.bootstrap(150), copied.bootstrap(150, groups=np.arange(225) // 9)
    assert 2.3 < by_clusters.bse["a"] / by_rows.bse["a"] < 4


def test_a_seed_gives_the_same_bootstrap_for_any_number_of_jobs():
    fit = model("logit").fit("cv")
    assert_array_equal(fit.bootstrap(7, seed=1).draws, fit.bootstrap(7, seed=1, n_jobs=2).draws)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_everything_runs_on_a_dask_cluster():
    from distributed import Client, LocalCluster, get_task_stream

    def work():
        study = simulation.run(simulation.fan_li(), {"scad": lambda data: data.model().fit()}, 6, n_jobs=2)
        fit = model("ols").fit("cv", n_jobs=2)
        return [fit.path.table["cv"], fit.bootstrap(6, n_jobs=2).draws, study.records["model_error"]]

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"), get_task_stream() as tasks:
            on_cluster = work()
        assert len(tasks.data) >= 3
    for there, here in zip(on_cluster, work()):
        assert_allclose(there, here, rtol=1e-10)


def test_stability_selection():
    stable = penreg.PenalizedOLS(*wide(60), penalty="lasso").fit().stability_selection(20, threshold=0.8)
    assert stable.selected == ["x1"] and stable.size == 10 and stable.frequency.sum() <= 10
    assert stable.expected_false == pytest.approx(10**2 / (0.6 * 200))
    with pytest.raises(ValueError, match="penalty that selects"):
        model("ols", penalty="ridge").fit().stability_selection()


def test_a_test_of_a_dropped_coefficient_is_not_answered():
    fit = model("ols").fit("bic")
    with pytest.warns(penreg.PenregWarning, match="'c' was dropped"):
        assert np.isnan(fit.t_test("a = 0, c = 1").pvalue).tolist() == [False, True]
    with pytest.warns(penreg.PenregWarning, match="'c' was dropped"):
        assert np.isnan(fit.wald_test("a = 0, c = 0").pvalue)
    assert not fit.cov_params().loc["c"].any()
