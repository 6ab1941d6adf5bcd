"""Cross-validation of imputed data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUIET, with_factors
from with_gaps import FEW, MODELS, frame, gapped, model

import penreg
from penreg.imputation import imputed
from penreg.imputation.chained import Equations
from penreg.tuning import held_out, shared_gram

pytestmark = pytest.mark.filterwarnings(QUIET)
LAMS = [0.2, 0.05]


@pytest.fixture
def trained_on(monkeypatch):
    """Collects the training sample of each fold."""
    samples, solvers = [], held_out.Fold.solvers.func

    def watched(fold):
        samples.append(fold._training)
        return solvers(fold)

    monkeypatch.setattr(held_out.Fold.solvers, "func", watched)
    return samples


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "cox"])
def test_a_training_fold_knows_nothing_of_the_held_out_responses(kind, trained_on):
    data, split = gapped(frame(kind)), penreg.CV([(np.arange(80), np.arange(80, 120))])
    shuffled = data.assign(y=data["y"].iloc[[*range(80), *range(119, 79, -1)]].array)
    for each in (data, shuffled):
        res = model(kind, each, missing=FEW).fit(split, LAMS)
    assert_array_equal(trained_on[0].X, trained_on[1].X)
    observed = data[list("abc")].to_numpy()[trained_on[0].rows]
    assert_array_equal(trained_on[0].X[:, -3:][~np.isnan(observed)], observed[~np.isnan(observed)])
    assert "imputed anew" in str(res.summary())


def test_noise_with_many_gaps_does_not_seem_to_predict(monkeypatch):
    def gain(seed):
        rng = np.random.default_rng(seed)
        X = np.where(rng.random((80, 6)) < 0.5, np.nan, rng.standard_normal((80, 6)))
        built = penreg.PenalizedOLS(rng.standard_normal(80), X, penalty="ridge", missing=FEW)
        empty, shrunk = built.fit("cv", [1e6, 2.0]).path.table["cv"]
        return 1 - shrunk / empty

    honest = np.mean([gain(seed) for seed in range(6)])
    monkeypatch.setattr(imputed, "_MANY_GAPS", 1.0)
    assert honest < 0 and np.mean([gain(seed) for seed in range(6)]) > honest + 0.01


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("ols", "y ~ a + c + g", {"absorb": "k", "freq_weights": "w"}),
        ("cox", "y ~ a * g + np.exp(c)", {"strata": "h"}),
        ("logit", "y + w ~ a + c", {}),
    ],
)
def test_the_seed_settles_the_folds_imputations(kind, formula, options):
    data = gapped(with_factors(kind), ["a", "c", "g"]).assign(y=lambda d: 1.0 * d["y"])
    built = model(kind, data, formula, missing=FEW, **options)
    one, two = (built.fit(penreg.CV(3), LAMS, n_jobs=jobs) for jobs in (1, 2))
    assert np.isfinite(one.path.table["cv"]).all()
    pd.testing.assert_frame_equal(one.path.table, two.path.table)
    assert np.isfinite(one.validate(2).table["corrected"]["deviance"])


def test_a_fold_that_was_imputed_anew_has_its_own_gram_matrix(monkeypatch):
    built = model("ols", gapped(frame("ols")), missing=FEW)
    expected = built.fit("cv", LAMS).path.table["cv"]
    monkeypatch.setattr(shared_gram, "_LEAST_WORK", 0)
    assert_allclose(built.fit("cv", LAMS).path.table["cv"], expected)


def test_a_variable_that_only_one_fold_has_is_no_obstacle():
    data = frame("ols").assign(a=lambda d: d["a"].where(d.index < 40))
    res = model("ols", data, missing=FEW).fit(penreg.CV(np.arange(120) // 40), LAMS)
    assert np.isfinite(res.path.table["cv"]).all()


def test_a_fold_is_imputed_with_the_counts_of_its_rows(monkeypatch):
    counts, donors = [], Equations.donors

    def watched(equations, count, own, rng):
        counts.append(own)
        return donors(equations, count, own, rng)

    monkeypatch.setattr(Equations, "donors", watched)
    data = gapped(frame("ols")).assign(w=1 + np.arange(120) % 3)
    res = model("ols", data, missing=FEW, freq_weights="w").fit(penreg.CV(2), LAMS)
    res.validate(2)
    assert len(counts) == 9  # of the data and of two resamples, each followed by its two folds
    for whole, one, other in zip(*[iter(counts)] * 3):
        assert_array_equal(np.sort(np.append(one, other)), np.sort(whole[whole > 0]))


def test_imputing_anew_adds_nothing_to_the_score_of_absorbed_effects():
    data = gapped(frame("ols")).assign(k=np.minimum(np.arange(120) // 20, 5))
    data.loc[100:, ["y", "a", "b", "c"]] = 1.0  # a level that its own effect fits exactly
    split = penreg.CV([(np.arange(100), np.arange(100, 120))])
    res = model("ols", data, missing=FEW, absorb="k").fit(split, LAMS)
    assert "imputed anew" in str(res.summary())
    assert_allclose(res.path.table["cv"], 0, atol=1e-10)
