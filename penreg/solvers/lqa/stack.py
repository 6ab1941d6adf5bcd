"""The paths of several small problems in one batch, where most of a step's time is Python's."""

from collections.abc import Sequence
from typing import Self, cast

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.objective.base import Smooth
from penreg.solvers.base import PenalizedSolver, SolverSettings
from penreg.solvers.lqa.batch import Batch, Start
from penreg.solvers.lqa.solver import LQA
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import SATURATED_EVENTS, Solutions

_MOST_ROWS, _MOST_COLUMNS, _MOST_FITS = 2000, 24, 1000


class _Stack(Smooth):
    """Fit i belongs to smooths[owners[i]], and the `owners` do not decrease."""

    def __init__(self, smooths: list[Smooth], owners: Array) -> None:
        self._smooths, self._owners = smooths, owners

    def of(self, fits: Array) -> Self:
        return type(self)(self._smooths, self._owners[fits])

    def _shares(self) -> list[tuple[Smooth, slice]]:
        ends = np.bincount(self._owners).cumsum().tolist()
        spans = zip(self._smooths, [0, *ends], ends)
        return [(smooth, slice(first, end)) for smooth, first, end in spans if end > first]

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(coefs)), np.empty_like(coefs)
        for smooth, own in self._shares():
            values[own], gradients[own] = smooth.evaluate(coefs[own])
        return values, gradients

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        hessians = np.empty((*coefs.shape, coefs.shape[1]))
        for smooth, own in self._shares():
            hessians[own] = smooth.hessians(coefs[own], wanted[own])
        return hessians

    def change(self, measured: Array | float, by_gradients: Array | float, typical: float) -> Array:
        return self._smooths[0].change(measured, by_gradients, typical)


class _Starts(Start):
    """With a row for each fit."""

    def __init__(self, starts: list[Start], owners: Array) -> None:
        self.smooth = _Stack([start.smooth for start in starts], owners)
        self.coef, self.value, self.gradient, self.hessian = (
            np.array([getattr(start, name) for start in starts])[owners]
            for name in ("coef", "value", "gradient", "hessian")
        )

    def repeated(self, fits: int) -> tuple[Array, Array]:
        return self.coef.copy(), self.gradient.copy()


def stack_size(problem: Problem, settings: SolverSettings, lams: Array) -> int:
    """How many problems like this one are worth solving together; 1 if none are."""
    is_small = problem.n <= _MOST_ROWS and problem.p <= _MOST_COLUMNS and problem.objective.hessians_are_cheap
    is_by_lqa = settings.method == "lqa" and not settings.is_k_step and lams[-1] > 0
    return max(1, _MOST_FITS // len(lams)) if is_small and is_by_lqa and _reaches_the_end(problem) else 1


def _reaches_the_end(problem: Problem) -> bool:
    """Whether no path can saturate."""
    if not problem.has_ordinary_fit:
        return False
    return not problem.likelihood.has_events or problem.start.value > SATURATED_EVENTS * problem.null.value


def _are_alike(solver: LQA, other: LQA) -> bool:
    """Whether they take the same steps, with the same penalty term but for its weights."""
    own, others = solver.penalty_term, other.penalty_term
    return (
        own.bounds is None
        and own.multiplier == others.multiplier
        and np.array_equal(own.blocks.starts, others.blocks.starts)
        and np.array_equal(own.fixed_at_zero, others.fixed_at_zero)
        and bool(solver.problem.aliased) == bool(other.problem.aliased)
    )


def stacked_paths(solvers: Sequence[PenalizedSolver], lams: Array) -> list[Solutions]:
    """The paths of folds, up to `stack_size` of them; none, if they cannot be found together after all."""
    stacked = cast(Sequence[LQA], solvers)
    first = stacked[0]
    if not all(_reaches_the_end(each.problem) and _are_alike(each, first) for each in stacked):
        return []
    owners = np.arange(len(stacked)).repeat(len(lams))
    batch = Batch(
        _Starts([each.start for each in stacked], owners),
        first.penalty_term,
        np.vstack([each.penalty_term.block_lams(lams) for each in stacked]),
        min(each.problem.null.value for each in stacked),
    )
    first.solve(batch, min(each.aim for each in stacked))
    found = batch.solutions(np.tile(lams, len(stacked)))
    return [found.rows(own) for own in runs(len(owners), len(lams))]
