"""The finish of LQA: Newton steps with the penalty's own curvature, exact zeros and re-entry.

A step is first tried boldly: all violators enter, and all blocks that are better off at zero leave.
A fit for which that fails turns careful, as nearly collinear data need: it walks to the first
zero on its way, and admits one violator at a time. A bound is reached and left as zero is.
"""

import numpy as np

from penreg._typing import Array
from penreg.objective.penalty_term import Blocks
from penreg.solvers.last_step import is_small, will_converge
from penreg.solvers.lqa.batch import Batch, multiply, solve_active
from penreg.solvers.secants import corrected_hessians
from penreg.solvers.solutions import is_out_of_range

_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e6
_LONGEST_STEP = 1e150  # its square must not overflow
_MANY_STEPS, _ATTEMPTS, _ROUGH_ATTEMPTS = 20, 25, 8
# How far off a kept Hessian may be. With many columns a new one costs tens of steps, so more is allowed, and
# most after the long first move, where one factor mends most of the error.
_ERROR, _MANY_COLUMNS, _ERROR_WITH_MANY, _FIRST_ERROR_WITH_MANY = 0.1, 64, 0.3, 0.5


def finish(batch: Batch, target: float, maxiter: int, checks_last_step: bool = True) -> None:
    """Step until no violation exceeds `target`, or a fit has taken `maxiter` steps in all."""
    search, previous = _Search(batch), np.zeros(len(batch.coefs))
    fits = np.arange(len(batch.coefs))
    while True:
        violations = batch.violations(fits)
        worst = violations.max(axis=1, initial=0.0)
        going = (worst > target) & (batch.steps[fits] < maxiter) & (search.damping[fits] < _MOST_DAMPING)
        if batch.steps[fits[0]] >= _MANY_STEPS and going.any():
            # A path ends at the first fit whose hazard ratios overflow, so it and the later ones can stop.
            going[going] = ~np.logical_or.accumulate(is_out_of_range(batch.smooth, batch.coefs[fits[going]]))
        if not going.any():
            return
        fits, worst = fits[going], worst[going]
        is_last = None if checks_last_step else will_converge(worst, previous[fits], target)
        search.step(fits, violations[going], target, is_last)
        previous[fits] = worst
        batch.steps[fits] += 1


class _Search:
    def __init__(self, batch: Batch) -> None:
        self.batch, self.blocks = batch, batch.penalty_term.blocks
        count, self.bounds = len(batch.coefs), batch.penalty_term.bounds
        self.kinked = batch.penalty_term.slope_at_zero(batch.block_lams) > 0
        self.damping = np.full(count, _LEAST_DAMPING)
        self.stretch = np.ones(count)
        self.setbacks = np.zeros(count, dtype=int)
        self.settled = np.ones(count, dtype=bool)
        self._last_coefs, self._last_gradients = batch.start.repeated(count)
        self._kept_hessians: Array | None = None
        self._covered = np.ones(batch.coefs.shape, dtype=bool)

    def _hessians(self, fits: Array, wanted: Array) -> Array:
        """A costly Hessian is only corrected while it covers the columns and foretells the gradient."""
        batch, smooth = self.batch, self.batch.smooth
        if smooth.hessians_are_cheap:
            return smooth.of(fits).hessians(batch.coefs[fits], wanted)
        is_first = self._kept_hessians is None
        kept = batch.start.hessian[None] if self._kept_hessians is None else self._kept_hessians[fits]
        steps = batch.coefs[fits] - self._last_coefs[fits]
        changes = (batch.gradients[fits] - self._last_gradients[fits]) * self._covered[fits]
        error, observed = (changes - multiply(kept, steps)) * wanted, changes * wanted
        has_many = wanted.shape[1] >= _MANY_COLUMNS
        allowed = _ERROR if not has_many else _FIRST_ERROR_WITH_MANY if is_first else _ERROR_WITH_MANY
        stale = np.vecdot(error, error) >= allowed**2 * np.vecdot(observed, observed)
        stale |= (wanted & ~self._covered[fits]).any(axis=1)
        usable, kept = kept if is_first else kept[~stale], np.empty((len(fits), *kept.shape[1:]))
        kept[~stale] = corrected_hessians(usable, steps[~stale], changes[~stale], rescales=is_first)
        kept[stale] = smooth.hessians(batch.coefs[fits[stale]], wanted[stale])
        if self._kept_hessians is None:
            self._kept_hessians = np.empty((len(batch.coefs), *kept.shape[1:]))
        self._kept_hessians[fits], self._covered[fits[stale]] = kept, wanted[stale]
        self._last_coefs[fits], self._last_gradients[fits] = batch.coefs[fits], batch.gradients[fits]
        return kept

    def _is_inside(self, fits: Array) -> Array:
        """Which blocks are neither at zero nor at a bound."""
        is_nonzero = self.batch.sizes[fits] > 0
        if self.bounds is None:
            return is_nonzero
        return is_nonzero & (self.blocks.sums(1 * self.bounds.reached(self.batch.coefs[fits])) == 0)

    def _entering(
        self, fits: Array, active: Array, violations: Array, careful: Array, target: float
    ) -> Array:
        outside = np.where(active, 0.0, violations)
        entering = outside > 0.5 * target
        if careful.any():
            ready = self.settled[fits] | ((violations - outside).max(axis=1) <= target)
            strongest = (np.arange(active.shape[1]) == outside.argmax(axis=1)[:, None]) & ready[:, None]
            entering &= strongest | ~careful[:, None]
        return entering

    def step(self, fits: Array, violations: Array, target: float, is_last: Array | None) -> None:
        """A fit's step `is_last` if it will converge at the rate of the step before."""
        batch, blocks = self.batch, self.blocks
        coefs, gradients = batch.coefs[fits], batch.gradients[fits]
        sizes, penalty_gradient, kinked = batch.sizes[fits], batch.penalty_gradient[fits], self.kinked[fits]
        careful = self.setbacks[fits] >= 2
        active = self._is_inside(fits)
        entering = self._entering(fits, active, violations, careful, target)
        hessians = self._hessians(fits, blocks.spread(active | entering))
        diagonal = np.diagonal(hessians, axis1=-2, axis2=-1)

        alone_at_zero = blocks.norms(diagonal * coefs - gradients) <= penalty_gradient
        leaving = active & kinked & alone_at_zero & (self.setbacks[fits] == 0)[:, None]
        moving = (active & ~leaving) | entering
        direction = blocks.directions(
            np.where(blocks.spread(is_new := entering & (sizes == 0)), -gradients, coefs)
        )
        penalty_gradient = np.where(moving, penalty_gradient, 0.0)
        step = -coefs * blocks.spread(leaving)
        right = -(gradients + blocks.spread(penalty_gradient) * direction + multiply(hessians, step))
        if blocks.grouped:
            # An entering group turns as stiffly as it will at the size that it is about to have.
            sizes = np.where(is_new, violations * blocks.widths / (blocks.sums(diagonal) + 1e-300), sizes)
        turning = np.divide(penalty_gradient, sizes, out=0 * sizes, where=moving) if blocks.grouped else None
        largest = diagonal.max(axis=-1, keepdims=True)
        if (self.damping[fits] > _LEAST_DAMPING).any():  # a fit may have been thrown to where nothing curves
            largest = np.maximum(largest, np.abs(batch.start.hessian).max())
        damping = self.damping[fits, None] * (diagonal + 1e-6 * largest)
        newton, exact = _newton_steps(
            blocks, hessians, damping, batch.bends[fits], turning, direction, right, moving
        )
        step += newton
        step *= np.where(exact, 1.0, self.stretch[fits])[:, None]
        step[~(np.abs(step).max(axis=1, initial=0.0) < _LONGEST_STEP)] = 0.0
        is_trusted = np.zeros(len(fits), dtype=bool)
        if is_last is not None and is_last.any() and self.bounds is None:
            is_trusted = (
                is_last
                & exact
                & self.settled[fits]
                & is_small(step, coefs, gradients, np.min(batch.start.value))
            )
            trusted = hessians[is_trusted] if hessians.ndim == 3 else hessians
            is_trusted[is_trusted] = batch.move(fits[is_trusted], (coefs + step)[is_trusted], trusted)
            step[is_trusted] = 0.0
        moved, whole = (
            each | is_trusted for each in self._line_search(fits, step, direction, kinked, leaving)
        )

        self.stretch[fits] = np.where(~exact & whole, np.minimum(4 * self.stretch[fits], 1e8), 1.0)
        self.settled[fits] = whole & ~(moving & active & ~self._is_inside(fits)).any(axis=1)
        self.setbacks[fits] += ~whole
        eased = np.maximum(self.damping[fits] / 10, _LEAST_DAMPING)
        self.damping[fits] = np.where(
            moved, eased, self.damping[fits] * (np.inf if batch.smooth.is_rough else 1e3)
        )

    def _line_search(
        self, fits: Array, step: Array, direction: Array, kinked: Array, leaving: Array
    ) -> tuple[Array, Array]:
        """Shorten each step until it is downhill; a block stops at zero or a bound rather than cross it."""
        batch, blocks = self.batch, self.blocks
        inward = -blocks.sums(step * direction)
        with np.errstate(all="ignore"):
            reach = np.where(kinked & (inward > 0), batch.sizes[fits] / inward, np.inf)
        reach[leaving] = 1.0
        first_stop = np.where(reach > 0, reach, np.inf).min(axis=1)
        if self.bounds is not None:
            room, ahead = self.bounds.room(batch.coefs[fits], step)
            first_stop = np.minimum(first_stop, np.where(room > 0, room, np.inf).min(axis=1))
        length = np.ones(len(fits))
        pending = np.flatnonzero(step.any(axis=1))
        moved = np.zeros(len(fits), dtype=bool)
        for attempt in range(_ROUGH_ATTEMPTS if batch.smooth.is_rough else _ATTEMPTS):
            if len(pending) == 0:
                break
            now = length[pending, None]
            trial = batch.coefs[fits[pending]] + now * step[pending]
            if self.bounds is not None:
                trial = np.where(room[pending] <= now, ahead[pending], self.bounds.clip(trial))
            trial[blocks.spread(reach[pending] <= now)] = 0.0
            moved[pending] = batch.move(fits[pending], trial)
            pending = pending[~moved[pending]]
            now, stop = length[pending], first_stop[pending]
            length[pending] = np.where((stop < now) & ((attempt >= 2) | (stop > now / 3)), stop, now / 3)
        return moved, moved & (length == 1)


def _newton_steps(
    blocks: Blocks, hessians: Array, damping: Array, bends: Array, turning: Array | None, direction: Array,
    right: Array, moving: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The steps, and whether each used all the concavity; less is used to keep clear of a saddle."""
    steps, exact = np.zeros_like(right), np.ones(len(right), dtype=bool)
    fits: Array | slice = slice(None)
    for share in (1.0, 0.7, 0.0):
        bend = bends[fits] if share == 1 else np.maximum(bends[fits], share * bends[fits])
        matrices = hessians if hessians.ndim == 2 else hessians[fits]
        if turning is None:
            diagonal = bend
        else:
            # A group's penalty curves by p'' along the group and by p' / |b| across it.
            diagonal = blocks.spread(turning[fits])
            label = blocks.spread(np.arange(blocks.count))
            along = blocks.spread(bend - turning[fits]) * direction[fits]
            matrices = matrices + along[:, :, None] * direction[fits][:, None, :] * (label == label[:, None])
        steps[fits], solved = solve_active(
            matrices, diagonal + damping[fits], right[fits], blocks.spread(moving[fits])
        )
        if solved.all():
            break
        fits = np.arange(len(right))[fits][~solved]
        exact[fits] = False
    return steps, exact
