"""Fits at several lambdas that move together, and steps that never raise their objectives."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Smooth
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers import linalg
from penreg.solvers.solutions import Solutions

# Up to this many columns, padding a system with the identity costs less than cutting it out.
_PADDING_LIMIT = 24
_MANY_FITS = 80


class Start:
    """Where the fits of one or more batches begin."""

    def __init__(self, smooth: Smooth, coef: Array) -> None:
        self.smooth, self.coef = smooth, coef
        (self.value,), (self.gradient,) = smooth.evaluate(coef[None])

    @cached_property
    def hessian(self) -> Array:
        p = len(self.coef)
        return self.smooth.hessians(self.coef[None], np.ones((1, p), dtype=bool)).reshape(p, p)

    def repeated(self, fits: int) -> tuple[Array, Array]:
        """The coefficients and the gradient, with a row for each fit."""
        return self.coef[None].repeat(fits, axis=0), self.gradient[None].repeat(fits, axis=0)


class Batch:
    """Row i of every array belongs to the fit at block_lams[i]. `typical` is the size of a loss."""

    def __init__(self, start: Start, penalty_term: PenaltyTerm, block_lams: Array, typical: float) -> None:
        self.start, self.smooth = start, start.smooth
        self.penalty_term, self.block_lams = penalty_term, block_lams
        self._typical, self.steps = typical, np.zeros(len(block_lams), dtype=int)
        self._restart()

    def _restart(self) -> None:
        term, count = self.penalty_term, len(self.block_lams)
        self.coefs, self.gradients = self.start.repeated(count)
        self.values, self.sizes = np.full(count, self.start.value), term.blocks.norms(self.coefs)
        self.penalties, self.penalty_gradient, self.bends = term.terms(self.sizes, self.block_lams)

    def evaluate_on(self, smooth: Smooth) -> None:
        """After steps on a rougher stand-in for the objective. A fit that has not gained begins again."""
        self.smooth, trial = smooth, self.coefs
        self._restart()
        if len(fits := np.flatnonzero((trial != self.coefs).any(axis=1))):
            self.move(fits, trial[fits])

    def violations(self, fits: Array | slice = slice(None)) -> Array:
        return self.penalty_term.violations(
            self.coefs[fits], self.gradients[fits], self.sizes[fits], self.penalty_gradient[fits]
        )

    def solutions(self, lams: Array) -> Solutions:
        worst = self.violations().max(axis=1, initial=0.0)
        return Solutions(lams, np.arange(self.coefs.shape[1]), self.coefs, self.values, worst, self.steps)

    def move(self, fits: Array, trial: Array, hessians: Array | None = None) -> Array:
        """Move each of the `fits` to its row of `trial` if that is downhill, and say which moved.

        With `hessians`, the move is so short that they foretell it.
        """
        if hessians is None:
            values, gradients = self.smooth.of(fits).evaluate(trial)
        else:
            step = trial - self.coefs[fits]
            gradients = self.gradients[fits] + multiply(hessians, step)
            values = self.values[fits] + 0.5 * np.vecdot(gradients + self.gradients[fits], step)
        sizes = self.penalty_term.blocks.norms(trial)
        penalties, penalty_gradient, bends = self.penalty_term.terms(sizes, self.block_lams[fits])
        with np.errstate(over="ignore", invalid="ignore"):
            by_gradients = 0.5 * np.vecdot(gradients + self.gradients[fits], trial - self.coefs[fits])
            change = self.smooth.change(values - self.values[fits], by_gradients, self._typical)
            moved = change + (penalties - self.penalties[fits]).sum(axis=1) <= 1e-15 * penalties.sum(axis=1)
        source: Array | slice = slice(None) if moved.all() else moved
        target = fits[source]
        self.coefs[target], self.sizes[target] = trial[source], sizes[source]
        self.values[target], self.gradients[target] = values[source], gradients[source]
        self.penalties[target], self.penalty_gradient[target] = penalties[source], penalty_gradient[source]
        self.bends[target] = bends[source]
        return moved


def solve_active(hessians: Array, diagonals: Array, rights: Array, active: Array) -> tuple[Array, Array]:
    """Solve (H + diag) x = right over each fit's active columns; also say which were positive definite."""
    fits, p = rights.shape
    if p <= _PADDING_LIMIT and fits >= _MANY_FITS:
        return _solve_at_once(hessians, diagonals, rights, active)
    solutions, solved = np.zeros((fits, p)), np.ones(fits, dtype=bool)
    if p <= _PADDING_LIMIT:
        systems = hessians * (active[:, :, None] & active[:, None, :])
        systems.reshape(fits, -1)[:, :: p + 1] += np.where(active, diagonals, 1.0)
        rights = rights * active
        try:
            np.linalg.cholesky(systems)
            return np.linalg.solve(systems, rights[:, :, None])[:, :, 0], solved
        except np.linalg.LinAlgError:
            for i in range(fits):
                found = linalg.solve_definite(systems[i], rights[i])
                solved[i], solutions[i] = found is not None, 0.0 if found is None else found
            return solutions, solved
    each: Iterable[Array] = hessians if hessians.ndim == 3 else [hessians] * fits
    ends = np.cumsum(active.sum(axis=1)).tolist()
    columns, extra, flat = np.nonzero(active)[1], diagonals[active], rights[active]
    for i, (hessian, first, end) in enumerate(zip(each, [0, *ends], ends)):
        if end > first:
            index = columns[first:end]
            system = hessian.take(index, 0).take(index, 1)
            system.reshape(-1)[:: end - first + 1] += extra[first:end]
            found = linalg.solve_definite(system, flat[first:end])
            solved[i], flat[first:end] = found is not None, 0.0 if found is None else found
    solutions[active] = flat
    return solutions, solved


def _solve_at_once(hessians: Array, diagonals: Array, rights: Array, active: Array) -> tuple[Array, Array]:
    """`solve_active` for many small systems, padded with the identity."""
    fits, p = rights.shape
    augmented, mask = np.empty((p, p + 1, fits)), np.ascontiguousarray(active.T)
    by_fit = hessians[:, :, None] if hessians.ndim == 2 else hessians.transpose(1, 2, 0)
    np.multiply(by_fit, mask[:, None] & mask, out=augmented[:, :p])
    augmented.reshape(-1, fits)[:: p + 2] += np.where(mask, diagonals.T, 1.0)
    np.multiply(rights.T, mask, out=augmented[:, p])
    solutions, solved = linalg.solve_many(augmented)
    return np.ascontiguousarray(solutions.T), solved


def solve_roughly(hessians: Array, diagonals: Array, rights: Array, active: Array) -> tuple[Array, Array]:
    """As `solve_active`, to about 1%. Fits that share H share the products of conjugate gradients."""
    if hessians.ndim == 3 or rights.shape[1] <= _PADDING_LIMIT or len(rights) < 8:
        return solve_active(hessians, diagonals, rights, active)
    scaling = active / np.maximum(hessians.diagonal() + diagonals, 1e-300)
    solutions, residuals = np.zeros_like(rights), rights.copy()
    directions = scaling * residuals
    size = first = np.vecdot(residuals, directions)
    for _ in range(8):
        pushed = directions @ hessians
        pushed += diagonals * directions
        lengths = (size / np.maximum(np.vecdot(directions, pushed), 1e-300))[:, None]
        solutions += lengths * directions
        residuals -= lengths * pushed
        scaled = scaling * residuals
        size, previous = np.vecdot(residuals, scaled), size
        if (size <= 1e-4 * first).all():
            return solutions, np.ones(len(rights), dtype=bool)
        directions = scaled + (size / np.maximum(previous, 1e-300))[:, None] * directions
    slow = size > 1e-4 * first
    solutions[slow] = solve_active(hessians, diagonals[slow], rights[slow], active[slow])[0]
    return solutions, np.ones(len(rights), dtype=bool)


def multiply(hessians: Array, vectors: Array) -> Array:
    return vectors @ hessians if hessians.ndim == 2 else (hessians @ vectors[:, :, None])[:, :, 0]
