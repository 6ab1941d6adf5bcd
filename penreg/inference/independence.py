"""What counts as one independent observation, where a row is not the obvious answer."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.inference.covariance import leverages
from penreg.losses.base import Loss
from penreg.losses.binomial import BinomialLoss
from penreg.losses.cox import CoxLoss
from penreg.objective.base import Objective, Point
from penreg.objective.rows import rows_of
from penreg.solvers import linalg
from penreg.solvers.problem import LARGEST_RANK_CHECK
from penreg.tuning.sample import Sample

# A test of the full model decides whether grouped counts vary as binomial ones do. To treat
# overdispersed counts as binomial is the harmful mistake, so that side is tested at the laxer level.
_OVERDISPERSED_AT, _UNDERDISPERSED_AT = 0.05, 0.01
_LEAST_RESIDUAL_CELLS = 5  # fewer say nothing usable about the variance between cells
_LEAST_CELL_VARIANCE = 1e-5  # below it, a cell is one that a separated fit reproduces
_SMALL_TABLE = 20  # up to so many columns, more of them than rows is a saturated table and not wide data
# A sandwich by rows lacks about 1 / m of the variance in strata of m rows: 5% at this size.
_LARGEST_MATCHED_SET = 20
_LEAST_SETS_TO_DRAW = 10  # fewer strata are not matched sets, and are too few to resample


class Spread(NamedTuple):
    """How grouped binomial counts vary about the full model."""

    trials_are_independent: bool
    dispersion: float = np.nan  # given only if it is clearly not 1


def spread_of_counts(sample: Sample) -> Spread:
    problem = sample.without_jeffreys().problem
    if len(problem.usable) > min(max(problem.n, _SMALL_TABLE), LARGEST_RANK_CHECK):
        return Spread(False)
    objective, fit = problem.objective.plain.on_columns(problem.independent), problem.unpenalized
    fit = fit._replace(coef=fit.coef[problem.independent])
    df, excess, expected, pairs = cell_sums(objective, fit, linalg.inverse(objective.information(fit)))
    if df < 0.5:  # none, but for rounding
        return Spread(True)
    # Tarone's score statistic for a correlation within cells, which for equal cells is close to Pearson's.
    dispersion, shape = max(float(excess / expected), 0.0), expected**2 / pairs  # Satterthwaite's df
    upper_tail = special.chdtrc(shape, shape * dispersion)
    is_testable = df >= _LEAST_RESIDUAL_CELLS - 1e-6
    if upper_tail < _OVERDISPERSED_AT or (is_testable and upper_tail > 1 - _UNDERDISPERSED_AT):
        return Spread(not is_testable, dispersion)
    return Spread(True)


@singledispatch
def cell_sums(objective: Objective, fit: Point, inverse_information: Array) -> Array:
    """The residual degrees of freedom, and the three sums of Tarone's test."""
    objective = rows_of(objective, "The test of overdispersion")
    loss = objective.loss
    assert isinstance(loss, BinomialLoss) and loss.trials is not None
    mean = np.clip(loss.family.link.inverse(loss.with_offset(objective.eta(fit))), 0, 1)
    room = np.maximum(1 - leverages(objective, fit, inverse_information) / loss.freq, 0.0)
    variance = mean * (1 - mean)
    # Single trials say nothing of this, and neither do the cells whose mean is at its limit.
    tells = (loss.trials * variance > _LEAST_CELL_VARIANCE) & (loss.trials > 1)
    freq, n, y, mean, variance, room = (
        x[tells] for x in (loss.freq, loss.trials, loss.y, mean, variance, room)
    )
    residuals = n * (y - mean)
    excess = (residuals**2 - (1 - 2 * mean) * residuals) / variance - 1
    return np.array([room, excess, (n - 1) * room, n * (n - 1) * room]) @ freq


def is_a_small_table(sample: Sample) -> bool:
    """Whether these are counts in so few rows that the residuals say nothing usable about their variance."""
    loss = sample.raw_loss
    if not (loss.knows_dispersion and loss.has_row_terms):
        return False
    columns = len(sample.problem.usable)
    has_few_rows = loss.nobs - _LEAST_RESIDUAL_CELLS < columns <= max(loss.nobs, _SMALL_TABLE)
    return has_few_rows and loss.has_counts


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
