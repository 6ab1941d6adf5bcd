"""Which blocks to work on, and the check that no other should have entered."""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.penalty_term import PenaltyTerm
from penreg.objective.rough import has_rough_form
from penreg.solvers.cd.gradients import Gradients, gradients_of
from penreg.solvers.cd.working_set import Places, WorkingSet
from penreg.solvers.problem import Problem

_LARGEST_WHOLE_SET = 1200  # columns; up to so many, a set of nearly all is rounded up to all
_LARGEST_ROUGH_SET = 150


class Screen:
    """Guesses which blocks will enter, from the lambda at which each would at its latest gradient."""

    def __init__(
        self, problem: Problem, penalty_term: PenaltyTerm, start: Array, solves_together: bool
    ) -> None:
        self.problem, self.penalty_term = problem, penalty_term
        self.usable = ~penalty_term.fixed_at_zero
        self.slope_per_lam = penalty_term.slope_at_zero(penalty_term.penalty_weights)
        self.always = self.usable & (self.slope_per_lam == 0)
        self._per_slope = 1 / np.where(self.slope_per_lam > 0, self.slope_per_lam, np.inf)
        self.missed = np.zeros_like(self.usable)
        n, p = problem.n, len(problem.usable)
        one_gram_serves = problem.likelihood.quadratic and p <= min(500, 2 * n)
        # Passes in single precision cost less than cutting the columns and checking the rest would.
        is_rough = solves_together and p <= _LARGEST_ROUGH_SET
        self.takes_all = (
            one_gram_serves or (is_rough and has_rough_form(problem.objective)) or n * p * p <= 2**20
        )
        gradient = problem.null.gradient
        if start is not problem.null.coef and not self.takes_all:
            gradient = problem.objective.point(start).gradient
        self.entry = penalty_term.pull(gradient) * self._per_slope

    @cached_property
    def _gradients(self) -> Gradients:
        return gradients_of(self.problem)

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
        return self.usable if nearly_all and len(chosen) <= _LARGEST_WHOLE_SET else chosen

    def _strongest(self, among: Array, least: float, count: int) -> Array:
        mask = among & (self.entry > least)
        if np.count_nonzero(mask) > count:
            mask &= self.entry >= np.partition(self.entry[mask], -count)[-count]
        return mask

    def scan(self, lams: Array, work: WorkingSet, places: Places, target: float) -> Array:
        """The worst violation outside the working set, for the leading fits where it is within `target`."""
        if self.is_whole(work.chosen):
            return np.zeros(len(lams))
        passed: list[float] = []
        # How hard each unit of lambda holds a block at zero.
        hold = np.where(work.chosen | ~self.usable, np.inf, self.slope_per_lam)
        for fit, (gradient, doubt) in enumerate(self._gradients.at(work, places)):
            pull = self.penalty_term.pull(gradient)
            worst = (excess := pull - lams[fit] * hold).max()
            if doubt and -doubt <= worst <= target + doubt:
                pull = self.penalty_term.pull(self._gradients.exact(work, places[fit : fit + 1])[0])
                worst = (excess := pull - lams[fit] * hold).max()
            if worst > target:
                break
            passed.append(max(worst, 0.0))
            self.missed[:] = False
        self.entry = pull * self._per_slope
        if worst > target:
            self.missed |= self._strongest(excess > target, 0.0, 20 + int(work.chosen.sum()))
        return np.array(passed)
