"""What counts as one independent observation, where a row is not the obvious answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.models.sample import Sample
from penreg.solvers.problem import LARGEST_RANK_CHECK

# Pearson's test of the full model decides whether grouped counts vary as binomial ones do. To treat
# overdispersed counts as binomial is the harmful mistake, so that side is tested at the laxer level.
_OVERDISPERSED_AT, _UNDERDISPERSED_AT = 0.05, 0.01
_LEAST_RESIDUAL_CELLS = 5  # fewer say nothing usable about the variance between cells
_SMALL_TABLE = 20
# A sandwich by rows lacks about 1 / m of the variance in strata of m rows: 5% at this size.
_LARGEST_MATCHED_SET = 20
_LEAST_SETS_TO_DRAW = 10


class Spread(NamedTuple):
    """How grouped binomial counts vary about the full model."""

    trials_are_independent: bool
    dispersion: float = np.nan  # given only if it is clearly not 1


def spread_of_counts(sample: Sample) -> Spread:
    loss = sample.raw_loss
    assert loss.trials is not None
    problem = replace(sample, jeffreys=False).problem if sample.jeffreys else sample.problem
    if len(problem.usable) > min(max(problem.X.n, _SMALL_TABLE), LARGEST_RANK_CHECK):
        return Spread(False)
    mean = np.clip(loss.family.link.inverse(loss.with_offset(problem.unpenalized.eta)), 0, 1)  # type: ignore[attr-defined]
    variance = mean * (1 - mean)
    varies = loss.trials * variance > 1e-5  # not the cells that a separated fit reproduces
    freq, trials, variance = loss.freq[varies], loss.trials[varies], variance[varies]
    df = freq.sum() - len(problem.independent) * freq.sum() / loss.nobs
    if df < 0.5:
        return Spread(True)
    dispersion = float(freq @ (trials * (loss.y - mean)[varies] ** 2 / variance) / df)
    # Small counts have heavier tails than the normal, which Satterthwaite's degrees of freedom allow for.
    shape = df * 2 / max(np.average(2 + (1 - 6 * variance) / (trials * variance), weights=freq), 2)
    upper_tail = special.chdtrc(shape, shape * dispersion)
    is_testable = df >= _LEAST_RESIDUAL_CELLS
    if upper_tail < _OVERDISPERSED_AT or (is_testable and upper_tail > 1 - _UNDERDISPERSED_AT):
        return Spread(not is_testable, dispersion)
    return Spread(True)


def matched_sets(loss: Loss) -> Array | None:
    """A whole number from 0 for each row's stratum, if the strata are many and small."""
    if not isinstance(loss, CoxLoss) or loss.strata is None:
        return None
    sets = np.unique(loss.strata, return_inverse=True)[1]
    mean_inverse_size = np.average(1 / np.bincount(sets, loss.freq)[sets], weights=loss.freq * loss.status)
    is_matched = mean_inverse_size * _LARGEST_MATCHED_SET > 1 - 1e-9 and sets.max() + 1 >= _LEAST_SETS_TO_DRAW
    return sets if is_matched else None


def holds_whole_strata(loss: Loss, clusters: Array | None) -> bool:
    if not isinstance(loss, CoxLoss) or loss.strata is None or clusters is None:
        return False
    return len(np.unique(loss.strata * (clusters.max() + 1) + clusters)) == len(np.unique(loss.strata))
