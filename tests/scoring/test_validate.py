"""Internal validation."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import QUIET, Notice
from with_gaps import FEW, FROM_R, MODELS, frame, gapped, model, pbc

import penreg
from penreg.imputation.chained import Equations
from penreg.inference.resampling import bootstrap_counts
from penreg.tuning.search import LambdaSearch

AS_IN_R = {
    "ols": ("prostate", "lpsa ~ lcavol + lweight + age + lbph + svi + lcp"),
    "logit": ("birthwt", "low ~ age + lwt + smoke + ht + ui + ptl"),
    "cox": ("pbc", "time ~ age + edema + np.log(bili) + albumin + sex"),
    "ordinal": ("pbc", "stage ~ age + edema + np.log(bili) + albumin"),
}


def as_in_r(kind):
    name, formula = AS_IN_R[kind]
    return model(kind, pbc() if name == "pbc" else penreg.datasets.load(name), formula).fit(0)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("kind", AS_IN_R)
def test_the_bootstrap_agrees_with_rms(kind):
    reps = 150 if kind in ("ols", "logit") else 40
    found, stored = as_in_r(kind).validate(reps), FROM_R["validation"][kind]
    for name, (apparent, optimism) in stored.items():
        assert_allclose(
            found.table["apparent"][name], apparent, atol=1e-4 if name == "c" else 1e-5, err_msg=name
        )
        assert abs(found.table["optimism"][name] - optimism) < 3 * found.bse[name] / np.sqrt(reps), name


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("kind", MODELS)
def test_the_optimism_is_that_of_refitting_by_hand(kind):
    data, options = frame(kind, 80), {"lam": "aic", "lams": [0.1, 0.02]}
    res, differences = model(kind, data, penalty="lasso").fit(**options), []
    horizon = {"horizon": 10} if kind == "cox" else {}
    for seed in np.random.SeedSequence(3).spawn(2):
        counts = bootstrap_counts(np.ones(80), None, np.random.default_rng(seed))
        drawn = data.loc[data.index.repeat(counts.astype(int))]
        refit = model(kind, drawn, penalty="lasso").fit(**options)
        differences.append(refit.evaluate(drawn, **horizon).table - refit.evaluate(data, **horizon).table)
    table = res.validate(2, seed=3, **horizon).table
    assert list(table) == ["apparent", "optimism", "corrected"]
    assert_allclose(table["apparent"], res.evaluate(data, **horizon).table["estimate"], atol=1e-8)
    # A Cox deviance is measured from the empty model's, and a robust loss keeps the first scale.
    names = {"cox": table.index[1:], "rlm": ["rmse", "r2"]}.get(kind, table.index)
    assert_allclose(table["optimism"][names], (sum(differences) / 2)["estimate"][names], atol=2e-5)


def test_leaving_one_out_gives_press():
    res = model("ols", frame("ols", 25)).fit(0)
    press = np.mean((res.resid / (1 - res.get_influence().hat_matrix_diag)) ** 2)
    found = res.validate(1, "cv", folds=25)
    assert_allclose(found.table["corrected"]["deviance"], press)


def test_leaving_one_out_gives_a_cox_deviance_but_no_c():
    res = model("cox", data := frame("cox", 40)).fit(0)
    found = res.validate(1, "cv", folds=40)
    X, fits = data[list("abc")], [model("cox", data.drop(row)).fit(0).params for row in data.index]
    eta = ((X - X.mean()) * np.array(fits)).sum(axis=1)
    by_hand = res.evaluate(data.assign(a=eta / res.params["a"], b=0, c=0)).table["estimate"]
    assert_allclose(found.table["corrected"]["deviance"], by_hand["deviance"])
    assert "these folds are too small" in found.notes[0]


@pytest.mark.parametrize("kind", ["cox", "logit", "mnlogit", "ordinal"])
def test_folds_of_whole_sites_keep_what_differs_between_the_sites(kind):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(10), 100)
    data = pd.DataFrame({"site": site, "u": np.linspace(-1.5, 1.5, 10)[site], "x": rng.standard_normal(1000)})
    score = 1.5 * data["u"] + 0.3 * data["x"] + (rng.gumbel if kind == "cox" else rng.logistic)(size=1000)
    y = {"cox": np.exp(-score), "logit": score > 0}.get(kind, np.digitize(score, [-1, 1]))
    table = getattr(penreg, kind)("y ~ u + x", data.assign(y=y)).fit(0).validate(1, "cv", groups="site").table
    assert abs(table["optimism"]["c"]) < 0.02 and abs(table["corrected"]["calibration_slope"] - 1) < 0.1


@pytest.mark.filterwarnings(QUIET)
def test_an_empty_model_has_a_c_of_one_half_and_no_slope():
    """Pooling the folds' predictions would put it below."""
    res = model("logit", frame("logit", 53)).fit(10.0)
    for method in ("bootstrap", "cv"):
        found = res.validate(10, method)
        assert found.table["corrected"]["c"] == pytest.approx(0.5)
        assert found.table.loc["calibration_slope"].isna().all() and "selects nothing" in str(found)


@pytest.fixture
def fitted_rows(monkeypatch):
    """Of every search that is run."""
    seen, run = [], LambdaSearch.run
    monkeypatch.setattr(
        LambdaSearch, "run", lambda self, sample, *a: seen.append(sample) or run(self, sample, *a)
    )
    return seen


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("method", ["bootstrap", "cv"])
@pytest.mark.parametrize("declared", ["errors", "folds", "groups"])
def test_clusters_stay_whole(method, declared, fitted_rows):
    data = frame("ols", 60).assign(site=lambda d: d.index // 5)
    options = {
        "errors": {"cov_type": "cluster", "cov_kwds": {"groups": "site"}, "lam": "cv"},
        "folds": {"lam": penreg.CV(groups="site")},
        "groups": {"lam": "cv"},
    }[declared]
    res = model("ols", data).fit(**options, lams=[0.3, 0.1])
    res.validate(
        2, method, groups="site" if declared == "groups" else None, folds=2 if method == "cv" else None
    )
    assert len(fitted_rows) == 3
    for sample in fitted_rows[1:]:
        counts = np.bincount(sample.rows, sample.raw_loss.freq, 60).reshape(12, 5)
        assert (counts == counts[:, :1]).all() and (counts == 0).any()


@pytest.mark.parametrize("method", ["bootstrap", "cv"])
def test_each_resample_is_imputed_from_its_own_rows(method, fitted_rows, monkeypatch):
    res, sizes, donors = model("ols", gapped(frame("ols")), missing=FEW).fit(0), [], Equations.donors
    monkeypatch.setattr(Equations, "donors", lambda self, *a: sizes.append(len(a[1])) or donors(self, *a))
    found = res.validate(2, method, folds=2 if method == "cv" else None)
    assert (
        sizes == [len(set(sample.rows)) for sample in fitted_rows[1:]]
        and len(sizes) == 2
        and max(sizes) < 100
    )
    assert "imputation, fit" in str(found)


def test_a_rows_response_never_reaches_its_prediction():
    """On noise, values that were imputed with the response would predict it."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((80, 9)), columns=list("abcdefghy"))
    data[list("abcdefgh")] = data[list("abcdefgh")].mask(rng.random((80, 8)) < 0.4)
    res = model("ols", data, "y ~ .", missing=FEW).fit(0)
    found = res.validate(5, "cv", folds=5).table.loc["r2"]
    assert res.rsquared > found["apparent"] > 0 > found["corrected"]
    assert_allclose(
        res.validate(2).table["apparent"]["deviance"], np.mean((data["y"] - res.predict(data)) ** 2)
    )


@pytest.mark.parametrize("method", ["bootstrap", "cv"])
def test_any_number_of_workers_gives_the_same(method):
    res = model("ols", gapped(frame("ols")), missing=FEW).fit()
    with joblib.parallel_config("threading"):
        assert str(res.validate(7, method, n_jobs=2).summary(digits=12)) == str(
            res.validate(7, method).summary(digits=12)
        )
    assert not res.validate(2, method, seed=1).table.equals(res.validate(2, method).table)


def test_a_table_of_counts_is_validated_as_its_long_form():
    long = frame("logit", 600).round(0)[["a", "y"]]
    table = long.value_counts().reset_index()
    found = [
        model("logit", data, "y ~ a", **options).fit(0).validate(20, "cv")
        for data, options in ((long, {}), (table, {"freq_weights": "count"}))
    ]
    assert_allclose(found[0].table["corrected"][:3], found[1].table["corrected"][:3], atol=0.006)
    assert_allclose(found[0].bse[:3], found[1].bse[:3], rtol=0.1)


def test_new_clusters_are_scored_within_their_absorbed_levels():
    data = frame("ols").assign(site=lambda d: d.index // 4, y=lambda d: d["y"] + d.index // 4)
    res = model("ols", data, absorb="site").fit(0, cov_type="cluster", cov_kwds={"groups": "site"})
    table = res.validate(10, "cv").table
    assert_allclose(table["apparent"]["r2"], res.rsquared_within)
    assert 0 < table["optimism"]["r2"] < 0.05
    unclustered = model("ols", data, absorb="site").fit(0)
    assert_allclose(unclustered.validate(10, "cv").table["apparent"]["r2"], unclustered.rsquared)


def test_a_separated_refit_has_no_deviance():
    data = frame("logit").assign(rare=lambda d: d.index.isin([d["y"].idxmin(), d["y"].idxmax()]))
    with pytest.warns(Notice, match="refits were separated"):
        table = model("logit", data, "y ~ a + rare").fit(0).validate(10, "cv").table
    assert list(table.dropna().index) == ["c", "brier"]


def test_what_is_said_and_refused():
    with pytest.warns(Notice, match="correction is too small. Use method='cv'"):
        model("ols", frame("ols", 9), "y ~ .", penalty="ridge").fit(1.0).validate(2)
    res = model("ols", frame("ols")).fit(0.1)
    assert "Lambda was given" in str(res.validate(2))
    for options, message in [
        ({"folds": 5}, "has no folds"),
        ({"horizon": 1}, "horizon"),
        ({"reps": 1}, "reps"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.validate(**options)
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.validate()


def test_the_plot_shows_an_overfitted_model_to_be_too_extreme():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((150, 31))).add_prefix("x").rename(columns={"x0": "y"})
    for method in ("bootstrap", "cv"):
        apparent, corrected, _ = (
            model("ols", data, "y ~ .").fit(0).validate(20, method).plot_calibration().lines
        )
        assert np.polyfit(*apparent.get_data(), 1)[0] > 0.8 and np.polyfit(*corrected.get_data(), 1)[0] < 0.55


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("method", ["bootstrap", "cv"])
def test_an_overfitted_models_intervals_are_wider_than_a_test_sets(method):
    rng = np.random.default_rng(0)
    train, test = (pd.DataFrame(rng.standard_normal((100, 41))).add_prefix("x") for _ in range(2))
    res = model("ols", train, "x0 ~ .").fit(0)
    found = res.validate(20, method)
    assert found.bse["calibration_slope"] > 1.2 * res.evaluate(test).bse["calibration_slope"]
    covers_the_truth = found.conf_int().loc["calibration_slope"].prod() < 0
    assert covers_the_truth if method == "cv" else "Use method='cv'" in found.notes[0]
