"""Many lambdas at once, where the minimum is unique and so the order in which they are solved is free."""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Point
from penreg.objective.rough import Rough, has_rough_form
from penreg.objective.rows import RowObjective
from penreg.solvers.cd.working_set import GramSet, Places
from penreg.solvers.last_step import will_converge
from penreg.solvers.problem import Problem
from penreg.solvers.secants import corrected_hessians
from penreg.solvers.solutions import Solutions

_MOST_ROUNDS, _ROUNDS_OF_A_GOOD_MODEL = 10, 3
_LEAST_PROGRESS = 0.7  # a fit whose violation falls less than this in a round is too far from the model
_REDUCTION = 1e-3
_SMALL_CELLS, _SMALL_ROWS_PER_COLUMN = 2**16, 4  # where most of a step's time is Python's
_TALL_COLUMNS, _TALL_ROWS_PER_COLUMN = 48, 40  # where most of it goes to products with the matrix
_HESSIAN_CELLS, _LONGEST_COSTLY_SPAN = 2**22, 25


def gains_together(problem: Problem) -> bool:
    """It takes more steps than one lambda after another would, so each must be much the cheaper."""
    objective, n, p = problem.objective, problem.n, len(problem.usable)
    if not (isinstance(objective, RowObjective) and objective.X.storage.is_dense):
        return False
    is_small = n * p <= _SMALL_CELLS and n >= _SMALL_ROWS_PER_COLUMN * p
    return problem.likelihood.has_row_terms and (
        is_small or (p >= _TALL_COLUMNS and n >= _TALL_ROWS_PER_COLUMN * p)
    )


class ConvexSet(GramSet):
    """The model predicts a stretch of the path, and then all its fits take Newton steps together.

    One pass over the rows so serves many lambdas. These steps have no safeguard, so only fits that converge
    are kept, and a lambda that resists is left to the steps of `GramSet`.
    """

    longest_span, solves_together = 16, True
    _is_stale = False

    @cached_property
    def _rough(self) -> Rough | None:
        return Rough(self.objective) if has_rough_form(self.objective) else None

    def _renew(self) -> None:
        if self._rough is None:
            super()._renew()
        else:
            self.hessian = self._rough.hessian(self.point.coef)

    def _noise(self) -> float:
        if self._rough is None:
            return np.inf
        return self._rough.noise_at(self.point, self.hessian, self.problem.gradient_scale)

    def _evaluate(self, coefs: Array, is_rough: Array) -> tuple[Array, Array]:
        if self._rough is None:
            return self.objective.evaluate(coefs)
        values, gradients = np.empty(len(coefs)), np.empty_like(coefs)
        for smooth, fits in ((self._rough, is_rough), (self.objective, ~is_rough)):
            if fits.any():
                values[fits], gradients[fits] = smooth.evaluate(coefs[fits])
        return values, gradients

    def solve(self, lams: Array, start: Array, target: float, maxiter: int) -> tuple[Solutions, Places]:
        if not self.objective.hessians_are_cheap:
            lams = lams[: min(_LONGEST_COSTLY_SPAN, max(1, _HESSIAN_CELLS // len(self.columns) ** 2))]
        if len(lams) > 1:
            if not self._move_to(start) and self._is_stale:
                self._renew()
            with np.errstate(over="ignore", invalid="ignore"):  # a fit may be thrown far off
                part = self._together(lams, target, min(_MOST_ROUNDS, maxiter))
            if len(part.lams):
                return part, part.coefs
        return super().solve(lams[: GramSet.longest_span], start, target, maxiter)

    def _together(self, lams: Array, target: float, rounds: int) -> Solutions:
        """The leading fits that converge."""
        objective, count, noise = self.objective, len(lams), self._noise()
        # A fold's fits are only scored, so single precision serves them wherever it can tell the target.
        is_rough, ends_exactly = np.full(count, noise < np.inf), self.problem.is_final or noise > target
        trial = self.descend_from_here(lams, target, _REDUCTION)[0]
        coefs, gradients = (np.tile(each, (count, 1)) for each in (self.point.coef, self.point.gradient))
        values, violations, steps = np.empty(count), np.full(count, np.inf), np.zeros(count, dtype=int)
        fits, hessians = np.arange(count), self.hessian[None]
        for round_ in range(rounds):
            values[fits], found = self._evaluate(trial, is_rough[fits])
            worst = self.descend(lams[fits], self.hessian[None], trial, found, np.inf)[1][:, 0]  # no sweeps
            worst[~(np.isfinite(values[fits]) & np.isfinite(found).all(axis=1))] = np.inf
            was_rough = is_rough[fits] & ends_exactly
            worst[was_rough] = np.maximum(worst[was_rough], 2 * target)
            previous, moves, changes = violations[fits], trial - coefs[fits], found - gradients[fits]
            coefs[fits], gradients[fits], violations[fits], steps[fits] = trial, found, worst, round_ + 1
            is_lost = (worst > target) & (worst >= _LEAST_PROGRESS * previous)
            going = (worst > target) & (np.cumsum(is_lost) == 0)
            if was_rough.any():
                aim = 2 * max(target, noise)
                is_rough[fits] &= (worst > aim) & ~will_converge(worst, previous, aim)
            fits = fits[going]
            if not len(fits):
                break
            if objective.hessians_are_cheap:
                hessians = objective.hessians(coefs[fits], np.ones(coefs[fits].shape, dtype=bool))
            else:
                # The first move is along the path, so only the second tells how the other directions curve.
                hessians = corrected_hessians(
                    hessians[going] if round_ else hessians, moves[going], changes[going], round_ == 1
                )
            trial = self.descend(
                lams[fits], hessians, coefs[fits], gradients[fits], 0.3 * target, _REDUCTION
            )[0]
            if not self.problem.is_final:
                is_done = (will_converge(worst, previous, target) & ~was_rough)[going]
                coefs[fits[is_done]], violations[fits[is_done]] = trial[is_done], target
                fits, trial, hessians = fits[~is_done], trial[~is_done], hessians[~is_done]
                if not len(fits):
                    break
        good = int(np.argmin(np.append(violations <= target, False)))
        if good:
            last = Point(coefs[good - 1].copy(), values[good - 1], gradients[good - 1])
            self.point = last if self.problem.is_final else objective.point(last.coef)
            self._is_stale = (
                good < count or steps[good - 1] + (not self.problem.is_final) > _ROUNDS_OF_A_GOOD_MODEL
            )
        return Solutions(lams, self.columns, coefs, values, violations, steps).rows(slice(good))
