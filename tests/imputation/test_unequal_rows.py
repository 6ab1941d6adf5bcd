"""Imputation where rows differ in how much they say: by weight, exposure, trials or the size of a group."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from support import QUIET

import penreg
from benchmarks.unequal_rows import DESIGNS, draw, fitted
from penreg.imputation.bands import bands_of, turns_of

pytestmark = pytest.mark.filterwarnings(QUIET)


@pytest.mark.parametrize("design", DESIGNS)
def test_values_missing_by_chance_leave_the_estimate_where_it_was(design):
    whole, gapped = draw(design, 8000, np.random.default_rng(0))
    expected, found = (fitted(design, x, penreg.Impute(m=3, cycles=5)).params["x"] for x in (whole, gapped))
    assert_allclose(found, expected, rtol=0.05)


@pytest.mark.parametrize("absorb", ["group", ["group", "year"]])
def test_each_imputation_has_absorbed_effects_of_its_own(absorb):
    gapped = draw("Absorbed groups of 1 to 12", 200, np.random.default_rng(0))[1].assign(
        year=np.arange(200) % 3
    )
    built = penreg.ols("y ~ x + z", gapped, absorb=absorb, missing=penreg.Impute(m=3))
    stack = pd.concat([each.assign(k=k) for k, each in enumerate(built.imputed_frames())])
    effects = " + ".join(f"C({name}):C(k)" for name in np.atleast_1d(absorb))
    assert_allclose(built.fit(0).params, smf.ols(f"y ~ x + z + {effects}", stack).fit().params[["x", "z"]])


def test_many_indicators_get_a_note():
    gapped = draw("Absorbed pairs", 100, np.random.default_rng(0))[1]
    for formula, is_noted in [("y ~ x + C(group)", True), ("y ~ x", False)]:
        summary = penreg.ols(formula, gapped, missing=penreg.Impute(m=2)).fit(0).summary()
        assert ("The imputations share" in str(summary)) == is_noted


def test_a_saved_fit_imputes_its_resamples_in_the_same_bands():
    res = fitted("Exposures", draw("Exposures", 400, np.random.default_rng(0))[1], penreg.Impute(m=2))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).validate(2).table, res.validate(2).table)


def test_very_unequal_weights_get_a_note():
    gapped = draw("Weights", 200, np.random.default_rng(0))[1]
    for data, is_noted in [(gapped, True), (gapped.assign(size=gapped["size"] ** 0.2), False)]:
        assert (
            "differ much" in " ".join(str(fitted("Weights", data, "impute").summary()).split())
        ) == is_noted


@pytest.mark.parametrize("seed", range(20))
def test_bands_part_the_rows_and_each_has_enough_of_them(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(5, 500)
    support, groups = (rng.random(n) < 0.7) / 20, rng.integers(n // 2, size=(seed % 3, n))
    bands = bands_of(rng.normal(0, 2, n).round(seed % 2), groups, support)
    assert_array_equal(np.sum(bands, axis=0), 1)
    assert len(bands) == 1 or min(support[band].sum() for band in bands) > 1 - 1e-9


def test_the_gaps_of_a_small_group_take_turns():
    groups = np.array([[0, 1, 0, 1, 2, 2, 2, *[3] * 12]])
    assert_array_equal(turns_of(groups, np.arange(19) != 1), [0, 0, 1, 0, 0, 1, 2, *[0] * 12])


def test_a_predictor_counts_in_a_band_in_which_it_varies_little():
    rng = np.random.default_rng(0)
    z, y = rng.standard_normal((2, 800))
    is_heavy, is_gap, x = np.arange(800) < 400, np.arange(800) % 4 == 0, 1.0 * (z > 0)
    gapped = pd.DataFrame({"y": y, "x": np.where(is_gap, np.nan, x), "z": np.where(is_heavy, z / 1000, z)})
    built = penreg.ols("y ~ x + z", gapped, var_weights=1 + 99 * is_heavy, missing=penreg.Impute(m=3))
    assert np.mean([(each["x"] == x)[is_gap & is_heavy] for each in built.imputed_frames()]) > 0.8
