"""Coordinate descent down a path: screen, solve a few lambdas, then check every column at once."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Point
from penreg.objective.penalty_term import PenaltyTerm
from penreg.objective.rows import RowObjective
from penreg.solvers.cd.convex_set import ConvexSet, gains_together
from penreg.solvers.cd.row_set import RowSet
from penreg.solvers.cd.working_set import GramSet, LeastSquaresSet, WorkingSet
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions

_LARGEST_HESSIAN = 1200  # columns; beyond that the sweeps go over the rows
_SCANNED_CELLS = 2**21
_FEW_FITS = 3  # BLAS multiplies so few vectors faster one at a time
_LONGEST_UNCHECKED_SPAN = 100  # lambdas at once, where no column is left out and so none needs a check


def walk(
    problem: Problem, penalty_term: PenaltyTerm, lams: Array, start: Array, target: float, maxiter: int
) -> Iterator[Solutions]:
    """Stationary points at the decreasing `lams`, each from the one before, a few at a time."""
    screen = _Screen(problem, penalty_term, start)
    coef, work = start, None
    is_convex = problem.likelihood.convex and penalty_term.penalty._needs().convex
    done, span, misses = 0, 4, 0
    while done < len(lams):
        ahead = lams[done : done + span]
        chosen = screen.choose(coef, ahead[-1], None if work is None else work.chosen)
        if work is None or chosen is not work.chosen:
            work = _working_set(problem, penalty_term, chosen, is_convex)
        if screen.is_whole(chosen) and work.solves_together:
            ahead = lams[done : done + _LONGEST_UNCHECKED_SPAN]
        part, places = work.solve(ahead, coef[work.columns], target, maxiter)
        outside = screen.scan(part.lams, work, places, target)
        del places  # on tall data they are large
        good = len(outside)
        if good:
            yield replace(part.rows(slice(good)), violations=np.maximum(part.violations[:good], outside))
            coef = part.coef(good - 1, problem.p)
            done += good
        if good == len(part.lams):
            span, misses = min(2 * span, work.longest_span), 0
            continue
        span, misses = min(max(2, good + 1), work.longest_span), 1 if good else misses + 1
        # A fit that missed a column is made again, so that the screen does not decide on a local minimum.
        # But where one lambda lets in column after column, that would repeat the work many times over.
        if misses > 1 or is_convex:
            coef = part.coef(good, problem.p)


def _working_set(problem: Problem, penalty_term: PenaltyTerm, chosen: Array, is_convex: bool) -> WorkingSet:
    width = problem.blocks.widths[chosen].sum()
    rows = problem.objective if isinstance(problem.objective, RowObjective) else None
    if width > _LARGEST_HESSIAN and rows is not None and not rows.X.storage.prefers_gram():
        return RowSet(problem, penalty_term, chosen)
    if problem.likelihood.quadratic:
        return LeastSquaresSet(problem, penalty_term, chosen)
    return (ConvexSet if is_convex and gains_together(problem) else GramSet)(problem, penalty_term, chosen)


class _Screen:
    """Guesses which blocks will enter, from the lambda at which each would at its latest gradient."""

    def __init__(self, problem: Problem, penalty_term: PenaltyTerm, start: Array) -> None:
        self.problem, self.penalty_term = problem, penalty_term
        self.usable = ~penalty_term.fixed_at_zero
        self.slope_per_lam = penalty_term.slope_at_zero(penalty_term.penalty_weights)
        self.always = self.usable & (self.slope_per_lam == 0)
        self._per_slope = 1 / np.where(self.slope_per_lam > 0, self.slope_per_lam, np.inf)
        self.missed = np.zeros_like(self.usable)
        n, p = problem.n, len(problem.usable)
        one_gram_serves = problem.likelihood.quadratic and p <= min(500, 2 * n)
        self.takes_all = one_gram_serves or n * p * p <= 2**20
        gradient = problem.null.gradient
        if start is not problem.null.coef and not self.takes_all:
            gradient = problem.objective.point(start).gradient
        self.entry = penalty_term.pull(gradient) * self._per_slope

    def is_whole(self, chosen: Array) -> bool:
        return np.count_nonzero(chosen) == np.count_nonzero(self.usable)

    def choose(self, coef: Array, lam: float, current: Array | None) -> Array:
        """The blocks to work on down to `lam`: `current` itself, if that will do."""
        if current is not None and self.is_whole(current):
            return current
        if self.takes_all:
            return self.usable
        needed = self.always | self.missed | (self.problem.blocks.norms(coef) > 0)
        room = 40 + int(needed.sum())
        likely = self._strongest(~needed, 0.9 * lam, room // 2)
        if current is not None and not ((needed | likely) & ~current).any():
            return current
        chosen = needed | self._strongest(~needed, 0.7 * lam, room)
        if not chosen.any():
            chosen[np.argmax(self.usable)] = True
        nearly_all = np.count_nonzero(chosen) > 0.6 * len(chosen)
        return self.usable if nearly_all and len(chosen) <= _LARGEST_HESSIAN else chosen

    def _strongest(self, among: Array, least: float, count: int) -> Array:
        mask = among & (self.entry > least)
        if np.count_nonzero(mask) > count:
            mask &= self.entry >= np.partition(self.entry[mask], -count)[-count]
        return mask

    def scan(self, lams: Array, work: WorkingSet, places: list[Point] | Array, target: float) -> Array:
        """The worst violation outside the working set, for the leading fits where it is within `target`."""
        chosen = work.chosen
        if self.is_whole(chosen):
            return np.zeros(len(lams))
        passed: list[float] = []
        objective = self.problem.objective
        step = 1 if len(lams) <= _FEW_FITS else max(1, _SCANNED_CELLS // objective.n)
        gradients = chain.from_iterable(
            objective.gradients_from(work.objective, work.columns, places[first : first + step])
            for first in range(0, len(lams), step)
        )
        for lam, gradient in zip(lams, gradients):
            pull = self.penalty_term.pull(gradient)
            excess = pull - lam * self.slope_per_lam
            excess[chosen] = 0.0
            worst = excess.max()
            if worst > target:
                count = 20 + int(chosen.sum())
                self.entry = pull * self._per_slope
                self.missed |= self._strongest(excess > target, 0.0, count)
                return np.array(passed)
            passed.append(max(worst, 0.0))
            self.missed[:] = False
        self.entry = pull * self._per_slope
        return np.array(passed)
