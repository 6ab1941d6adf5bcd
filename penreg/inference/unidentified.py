"""`inference.estimable`, asked of a whole sample and answered in the model's own columns."""

import numpy as np

from penreg._typing import Array, DesignMatrix
from penreg.inference import estimable
from penreg.objective.matrix import Matrix
from penreg.solvers import linalg
from penreg.solvers.problem import LARGEST_RANK_CHECK
from penreg.tuning.class_sample import ClassSample
from penreg.tuning.sample import Sample


def unidentified(sample: Sample) -> Array:
    """The columns whose coefficients these rows do not determine, whatever the penalty."""
    if isinstance(sample, ClassSample):  # without one class, the others' coefficients mean something else
        lost = np.arange(sample.X.shape[1]) if sample.lacks_a_class else unidentified(sample.with_one_eta)
        return sample.in_every_eta(lost)
    sample = sample.ungrouped()
    z, problem = sample.standardized, sample.problem
    lost = problem.fixed_at_zero.copy()
    lost[[*z.copies, *z.copies.values()]] = True
    if _has_a_second_intercept(sample):
        lost |= z.intercept != 0
    if problem.is_checked_for_rank and problem.aliased:
        null = estimable.null_space(problem.objective.identifying_gram(problem.usable))
        columns, contrasts = z.to_original(np.eye(len(problem.usable)), problem.usable)
        lost[columns] |= ~estimable.is_identified(null, contrasts)
    return np.flatnonzero(lost)


def _has_a_second_intercept(sample: Sample) -> bool:
    """A constant column, or two that differ by a constant, as when a factor's first level is absent."""
    z, X = sample.standardized, sample.matrix
    copies, twins = (np.array(list(each), dtype=int) for each in (z.copies, z.copies.values()))
    signs = np.sign(np.einsum("ij,ij->j", X.dense(copies), X.dense(twins)))
    is_shifted = ~np.isclose(z.mean[copies] / z.sd[copies], signs * z.mean[twins] / z.sd[twins])
    return bool(is_shifted.any() or z.mean[(z.sd == 0) & (z.intercept == 0)].any())


def unidentified_rows(sample: Sample, X: DesignMatrix) -> Array:
    """The new rows that break a relation which held in all the fitted ones, as an empty cell's rows do."""
    none = np.zeros(0, dtype=int)
    # Asked first, since the next test has to standardize the columns.
    if X.shape[1] > LARGEST_RANK_CHECK or not sample.penalty_spec.intercept.any():
        return none
    sample = sample.with_one_eta.ungrouped()
    z, problem = sample.standardized, sample.problem
    if not (problem.is_checked_for_rank and (problem.fixed_at_zero.any() or problem.aliased or z.copies)):
        return none
    is_constant, is_lost = z.sd == 0, np.zeros(X.shape[0], dtype=bool)
    null = estimable.null_space(problem.objective.gram(np.flatnonzero(~is_constant)))
    for rows, part in Matrix(X).in_blocks(X.shape[1]):
        block = part.dense()
        Z = ((block - z.centre) * z.gain)[:, ~is_constant]
        is_moved = np.abs(block - z.mean)[:, is_constant] > 1e-9 * np.abs(z.mean[is_constant])
        is_off = np.linalg.norm(Z @ null, axis=1) > 1e-4 * (1 + np.linalg.norm(Z, axis=1))  # beyond rounding
        is_lost[rows] = is_moved.any(axis=1) | is_off
    return np.flatnonzero(is_lost)


def resting_on_one_unit(sample: Sample, clusters: Array | None, crossed: Array | None = None) -> Array:
    """The columns whose ordinary estimates carry the unseen noise of a single row or cluster."""
    if isinstance(sample, ClassSample):
        return sample.in_every_eta(resting_on_one_unit(sample.with_one_eta, clusters, crossed))
    sample = sample.ungrouped()
    problem = sample.problem
    if not problem.is_checked_for_rank:
        return np.zeros(0, dtype=int)
    objective = sample.objective.on_columns(problem.independent)
    gram = objective.identifying_gram()
    inverse = linalg.inverse(gram)
    unseen = estimable.exact_fits(objective, gram, clusters, crossed).unseen_root(gram, inverse)
    columns, contrasts = sample.standardized.to_original(np.eye(objective.p), problem.independent)
    variances = np.einsum("ij,ij->j", contrasts, inverse @ contrasts)
    return columns[estimable.is_unseen(variances, unseen @ contrasts)]
