"""A Dask DataFrame gives the fit of the same rows in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from in_parts import CLUSTERED, TERMS, assert_same, both, cut, rows, said
from numpy.testing import assert_allclose
from support import factors_as_codes

import penreg
from penreg import CV, glm, logit, ols, poisson, rlm
from penreg.partitioned import anchors, clusters, folds, mean_loss, rehearsal, source, sums

WEIGHTED = {"var_weights": "w", "freq_weights": "f", "offset": "o"}
PROBIT = sm.families.Binomial(sm.families.links.Probit())


def in_two(data):
    return cut(data, [250])


@pytest.mark.parametrize(
    ("model", "response", "options"),
    [
        (ols, "y", WEIGHTED),
        (logit, "event", WEIGHTED),
        (poisson, "count", {"exposure": "w", "penalty": "lasso"}),
        (glm, "size", {"family": "gamma", "penalty": "mcp"}),
        (glm, "event", {"family": PROBIT}),
        (logit, "hits + I(5 - hits)", {}),
        (logit, "I(hits / 5)", {}),
        (rlm, "y", WEIGHTED),
    ],
)
def test_each_model_with_a_column_whose_mean_is_1e9(model, response, options):
    data = rows()
    ours, reference = both(model, f"{response} ~ far + {TERMS}", data, None, in_two(data), True, **options)
    assert_allclose(ours.path.table.drop(columns="optimality"), reference.path.table.iloc[:, :-1], 1e-5)
    assert_allclose(ours.path.params.iloc[:, 1:], reference.path.params.iloc[:, 1:], atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_however_the_rows_are_partitioned(seed, monkeypatch):
    rng, data = np.random.default_rng(seed), rows(200, seed).sort_values("g")
    monkeypatch.setattr(source, "_MOST_BLOCK_ROWS", int(rng.integers(30, 100)))
    parts = cut(data, np.sort(rng.integers(0, 201, 5)))
    both(ols, f"far ~ {TERMS} + y", data, {"lam": "cv"}, parts, True, **WEIGHTED)


def test_an_ordinary_fit_is_that_of_statsmodels():
    data = rows()
    ours = poisson(f"count ~ {TERMS}", cut(data)).fit(0, **CLUSTERED)
    theirs = smf.poisson(f"count ~ {TERMS}", data).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data["id"]}
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], 1e-6)
    assert ours.llf == pytest.approx(theirs.llf)


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"penalty_groups": "terms"}, {"lam": "ebic"}),
        ({"bounds": {"a": (0, 0.5)}, "unpenalized": "b"}, {"lam": "aic"}),
        ({"penalty": "ridge", "standardize": False}, {"cov_type": "nonrobust"}),
        ({"penalty": "adaptive_lasso"}, {"cov_type": "HC3"}),
        ({"penalty": penreg.Lq(0.5)}, {"lam": penreg.PriorRule()}),
        ({"penalty": "tcs"}, {}),
        ({}, {"method": "cd", "lams": [0.1, 0.03, 0.01, 0]}),
        ({}, {"lam": 0.05, "method": "lqa", "maxiter": 2}),
        ({"firth": True}, {"lam": 0.02}),
    ],
)
def test_the_options_of_a_logistic_fit(options, fit):
    data = rows(400)
    both(logit, "event ~ g * a + b + c", data, fit, cut(data, []), **options)


@pytest.mark.parametrize(
    "formula", ["y ~ 0 + g * a", "y ~ 0 + a + w", "y ~ 1", "y ~ a + I(2 * a) + I(0 * b + 3) + c"]
)
@pytest.mark.parametrize("groups", [None, "terms"])
def test_without_an_intercept_and_with_redundant_columns(formula, groups):
    both(ols, formula, rows(), debias=True, penalty_groups=groups)


@pytest.mark.parametrize("model", [ols, poisson])
def test_factors_that_are_kept_as_codes(model):
    data = rows()
    with factors_as_codes():
        fit = {"lam": "bic", **CLUSTERED}
        both(model, "count ~ C(t) + g * a + far", data, fit, in_two(data), True, penalty_groups="terms")


def test_a_fit_that_is_all_but_perfect_keeps_its_digits():
    data = rows().assign(y=lambda d: 1e3 * d["a"] + 1e-4 * d["y"])
    both(ols, f"y ~ {TERMS}", data, {"lam": 0})


def test_a_level_without_events_gets_jeffreys_term():
    data = rows(300)
    data.loc[data.index[data["event"] == 0][-5:], "g"] = "rare"
    ours, _ = both(logit, "event ~ a + g", data, None, cut(data, []), debias=True)
    assert any("Jeffreys" in note for note in ours.notes)


def test_weights_that_look_like_trials_are_pointed_out():
    ours, _ = both(logit, "I(hits / 5) ~ a", rows(200).assign(n=5), {"lam": "bic"}, var_weights="n")
    assert "look like numbers of trials" in ours.notes[0]


def test_a_search_that_stalls_takes_a_pass_for_each_step(monkeypatch):
    monkeypatch.setattr(rehearsal, "_has_stalled", lambda history: True)
    both(logit, "event ~ a + b", data := rows(200), {"lam": 0.05}, cut(data, []))


def test_many_columns_with_room_for_few_hessians(monkeypatch):
    """As large data would be treated, but with the limits of thousands of columns."""
    monkeypatch.setattr(anchors, "_MOST_SITE_BYTES", 0)
    monkeypatch.setattr(mean_loss, "_SITE_COLUMNS", 0)
    monkeypatch.setattr(mean_loss, "_SMALL_WORK", 0)
    monkeypatch.setattr(rehearsal, "_MANY_RUNS", 1)
    data, reads = rows(6000).assign(level=lambda d: d.index % 100), []
    both(logit, "event ~ a + c + C(level)", data, {"lam": "bic"}, cut(data, [], reads.append))
    assert len(reads) <= 30


def test_a_step_is_not_refused_for_the_roughness_of_a_guessed_value():
    objective = logit("event ~ a + b", cut(rows(), []))._data.sample.problem.objective
    objective.point(np.zeros(3))
    objective.loss.stage.run, coef = rehearsal.Run(False, False, False), np.full(3, 0.3)
    guessed = objective.point(coef).value
    assert objective.point(coef, ceiling=guessed - 1e-4).value == guessed
    assert objective.point(coef, ceiling=guessed - 0.1).value == np.inf


def test_the_older_of_the_closest_hessians_makes_room(monkeypatch):
    monkeypatch.setattr(anchors, "_MOST_SITE_BYTES", 0)
    kept, places, ones = (
        anchors.Anchors(np.eye(1), 1.0, 0.0),
        np.array([[0.0], [1], [3], [3.5], [7]]),
        np.ones(5),
    )
    kept.add(places, anchors.Measured(ones, places, places[:, None], None, ones, ones))
    assert kept.hessians(np.eye(4)).ravel().tolist() == [0, 1, 3.5, 7]
    assert kept.spacing == pytest.approx(1)


@pytest.mark.parametrize(
    ("worst", "count", "has_stalled"), [(0.5, 1, False), (1, 0.8, False), (0.9, 0.97, True), (1, 1, True)]
)
def test_rehearsals_go_on_while_the_errors_or_their_number_fall(worst, count, has_stalled):
    history = [(1e6 * worst**run, 500 * count**run) for run in range(8)]
    assert rehearsal._has_stalled(history) == has_stalled
    assert not rehearsal._has_stalled(history[:6])


@pytest.mark.parametrize("model", [ols, rlm])
def test_a_row_of_leverage_one_is_named(model):
    data = rows().set_axis(np.arange(600) + 1000)
    data.loc[1300, "g"] = "alone"
    ours, _ = both(model, "y ~ a + g", data, {"lam": 0}, in_two(data), True)
    assert "row 1300" in ours.notes[0]


def test_a_robust_scale_on_more_rows_than_a_histogram_lists():
    data = rows(9000).assign(y=lambda d: d["y"] + 1e12 * (d.index % 50 == 0))
    both(rlm, "y ~ a + b", data, {"lam": 0}, cut(data, [4000]), var_weights="w")


def test_a_robust_scale_of_mostly_equal_responses():
    both(rlm, "y ~ a", data := rows().assign(y=lambda d: d["y"].clip(lower=1)), {"lam": 0}, in_two(data))


@pytest.mark.parametrize(
    ("model", "formula", "groups"),
    [
        (ols, f"y ~ {TERMS}", ["id", "t"]),
        (ols, f"y ~ {TERMS}", ["id", "half"]),
        (ols, "y ~ a + C(t) + half", "t"),
        (ols, "y ~ a + b", "g"),
        (poisson, "count ~ a + C(t)", ["t", "id"]),
    ],
)
def test_clusters_that_span_the_partitions(model, formula, groups):
    data = rows().assign(half=lambda d: d["id"] // 20)
    both(model, formula, data, {"lam": 0, "cov_type": "cluster", "cov_kwds": {"groups": groups}}, debias=True)


def test_clusters_that_mislead_gcv_make_the_default_cross_validate():
    data = rows().assign(a=lambda d: np.sin(d["id"]), y=lambda d: d["y"] + 2 * np.cos(3 * d["id"]))
    assert "cross-validation chose" in both(ols, "y ~ a", data, CLUSTERED)[0].notes[0]


@pytest.mark.parametrize(("terms", "sampling_error"), [(TERMS, 0.02), ("C(t) * a + C(t) * b", 0.05)])
def test_tables_of_clusters_that_are_shared_among_workers(terms, sampling_error, monkeypatch):
    """The pairs of clusters are then a sample, which matters more where columns rest on few clusters."""
    monkeypatch.setattr(clusters, "_BUCKET_BYTES", 500)
    data = rows().assign(id=lambda d: d.index % 150)
    ours, reference = (
        each.debiased() for each in both(ols, f"y ~ {terms}", data, {"lam": "cv", **CLUSTERED})
    )
    assert_allclose(ours.bse, reference.bse, 1e-9)
    assert_allclose(ours.df, reference.df, sampling_error)


def test_a_cluster_has_one_bucket_whether_its_label_is_whole_or_a_float():
    labels = pd.DataFrame({0: np.arange(50)})
    assert (sums.hashed(labels) == sums.hashed(labels.astype(float))).all()


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "nonrobust"])
def test_debiased_errors_follow_the_fits_covariance(cov_type):
    both(ols, f"y ~ {TERMS}", rows(100), {"cov_type": cov_type}, cut(rows(100), [40]), debias=True)


@pytest.mark.parametrize(
    ("model", "response", "fit"),
    [
        (logit, "event", {"lam": CV(3, "1se", seed=4)}),
        (logit, "event", {"lam": CV(3, measure="brier"), **CLUSTERED}),
        (logit, "hits + I(5 - hits)", {"lam": CV(3)}),
        (ols, "y", {"lam": CV("g", measure="mae"), **CLUSTERED}),
        (ols, "y", {"lam": CV(groups="t"), "cov_type": "cluster", "cov_kwds": {"groups": ["id", "t"]}}),
        (rlm, "y", {"lam": CV(2)}),
    ],
)
def test_cross_validation_has_the_same_folds(model, response, fit):
    data, lams = rows(), np.geomspace(0.3, 0.003, 12)
    ours, reference = both(
        model, f"{response} ~ a + b + c", data, fit | {"lams": lams}, in_two(data), freq_weights="f"
    )
    assert_allclose(ours.path.table[["cv", "cv_se"]], reference.path.table[["cv", "cv_se"]], 1e-4)
    assert str(ours.summary()).count("clusters") == str(reference.summary()).count("clusters")


@pytest.mark.parametrize("groups", [None, "id"])
def test_beyond_their_limits_folds_still_ignore_the_partitions(groups, monkeypatch):
    monkeypatch.setattr(folds, "MOST_DEALT", 10)
    monkeypatch.setattr(clusters, "MOST_LISTED", 10)

    def curve(ends, seed=0):
        return ols(f"y ~ {TERMS}", cut(rows(), ends)).fit(CV(seed=seed, groups=groups)).path.table["cv"]

    assert_allclose(curve([]), curve([7, 300, 300]), 1e-10)
    assert not np.allclose(curve([]), curve([], seed=1), 1e-6)
    assert_allclose(curve([]), ols(f"y ~ {TERMS}", rows()).fit("cv").path.table["cv"], 0.05)


def test_paths_refits_subsets_and_a_validation_set():
    data = rows()
    ours, reference = (ols(f"y ~ {TERMS}", each) for each in (cut(data), data))
    for way in (
        lambda model: model.fit_path().at(0.07),
        lambda model: model.fit(0.2).refit(),
        lambda model: model.fit_best_subset(),
        lambda model: model.fit_stepwise("forward"),
        lambda model: model.fit(penreg.Validation(rows(seed=1))),
    ):
        assert_same(said(lambda way=way: way(ours))[0], said(lambda way=way: way(reference))[0])
    assert ours.loglike(np.ones(6)) == pytest.approx(reference.loglike(np.ones(6)))


def test_real_data_from_a_csv_file_with_gaps(tmp_path):
    pbc = penreg.datasets.load("pbc").assign(died=lambda d: np.where(d["status"] == 2, "yes", "no"))
    pbc.to_csv(file := tmp_path / "pbc.csv", index=False)
    parts = dd.read_csv(file, blocksize=12_000, assume_missing=True)
    formula = "died ~ age + sex + np.log(bili) + bs(albumin, 4) + chol + C(edema)"
    ours, reference = both(logit, formula, pd.read_csv(file), {"lam": "bic"}, parts, debias=True)
    assert parts.npartitions > 1 and "134 with missing values" in str(ours.summary())
    assert ours.selected == reference.selected
