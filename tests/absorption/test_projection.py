"""The projection, its rank and its leverages, against dense least squares on the indicators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import penreg
from penreg.absorption import schur
from penreg.absorption.effects import FixedEffects
from penreg.absorption.levels import singletons

RNG = np.random.default_rng(0)
AGE, YEAR = RNG.integers(8, size=(2, 120))
STRUCTURES = {
    "one": [RNG.integers(30, size=120)],
    "two": [RNG.integers(10, size=120), RNG.integers(40, size=120)],
    "unconnected": [np.arange(120) // 3, np.arange(120) // 30 * 3 + RNG.integers(3, size=120)],
    "nested": [AGE // 2, AGE, YEAR],
    "three": [RNG.integers(count, size=120) for count in (25, 6, 12)],
    "age, year and cohort": [AGE, YEAR, YEAR - AGE + 7],
}


def effects_of(codes, weights=None):
    weights = np.ones(len(codes[0])) if weights is None else weights
    return FixedEffects(np.column_stack(codes), weights / weights.sum(), np.ones(len(weights)))


def weighted_indicators(codes, weights):
    return np.hstack([np.eye(each.max() + 1)[each] for each in codes]) * np.sqrt(weights)[:, None]


@pytest.fixture(params=["factored", "iterated"])
def is_factored(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(schur, "LARGEST_FACTORED", 0)
    return request.param == "factored"


@pytest.mark.parametrize("name", STRUCTURES)
def test_residuals_rank_and_leverages(name, is_factored):
    codes, rng = STRUCTURES[name], np.random.default_rng(1)
    weights, values = rng.lognormal(size=120), rng.standard_normal((120, 3)) * [1, 1e8, 0]
    effects, D, root = effects_of(codes, weights), weighted_indicators(codes, weights), np.sqrt(weights)
    hat, rank = D @ np.linalg.pinv(D, 1e-10), np.linalg.matrix_rank(D)
    expected = values - hat @ (values * root[:, None]) / root[:, None]
    assert_allclose(effects.residuals(values) / [1, 1e8, 1], expected / [1, 1e8, 1], atol=1e-9)
    # Only the relation among age, year and cohort is hidden from every pair.
    assert effects.rank == rank + (name.startswith("age") and not is_factored)
    assert effects.is_rank_exact == (is_factored or name not in ("three", "age, year and cohort"))
    errors = np.abs(effects.leverages - hat.diagonal())
    assert errors.max() < 1e-10 if is_factored else errors.mean() < 0.03


@pytest.mark.parametrize("with_years", [False, True])
def test_a_long_chain_of_firms(is_factored, with_years, monkeypatch):
    """Each worker links one firm to the next. A response made of effects must vanish, in few steps."""
    monkeypatch.setattr(schur, "MOST_STEPS", 60)
    rng, count = np.random.default_rng(0), 400 if is_factored else 5000
    worker = np.repeat(np.arange(count), 4)
    codes = [worker, worker + np.tile([0, 0, 1, 1], count), *[rng.integers(5, size=4 * count)] * with_years]
    values = sum(np.cumsum(rng.random(each.max() + 1))[each] for each in codes)[:, None]
    effects = effects_of(codes, rng.uniform(0.1, 10, 4 * count))
    assert np.abs(effects.residuals(values)).max() < 1e-10 * values.std()
    assert effects.rank == 2 * count + 4 * with_years


def test_a_projection_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(schur, "LARGEST_FACTORED", 0)
    monkeypatch.setattr(schur, "MOST_STEPS", 1)
    y, x = np.random.default_rng(0).standard_normal((2, 120))
    with pytest.warns(penreg.ConvergenceWarning, match="projection of the absorbed effects"):
        text = str(penreg.PenalizedOLS(y, x, absorb=STRUCTURES["three"]).fit(0).summary())
    assert "did not converge" in text and "at most" in text


def test_singletons_are_found_in_turn():
    codes = np.array([[0, 0], [0, 0], [0, 1], [1, 1], [1, 2], [2, 3]])
    assert singletons(codes, np.ones(6)).tolist() == [False, False, True, True, True, True]
    assert singletons(codes, np.array([1, 1, 1, 1, 2, 1])).tolist() == [False] * 5 + [True]
