"""The robust first fit, which fixes the scale s of a robust loss."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from statsmodels.robust.norms import HuberT, RobustNorm

from penreg._typing import Array
from penreg.losses.robust import RobustLoss, SmoothedL1
from penreg.objective.rows import RowObjective, rows_of
from penreg.penalties import SCAD
from penreg.solvers import linalg
from penreg.solvers.base import SolverSettings
from penreg.solvers.cd.solver import CoordinateDescent
from penreg.solvers.newton import newton
from penreg.solvers.problem import Problem

HUBER_T = 1.345  # 95% efficient under normal errors
_PLAIN_STEPS, _REWEIGHTED_STEPS = 1000, 500
_MOST_SELECTED_SHARE = 0.25  # of the rows; with more columns the residuals would give too small a scale
# These rounds need not settle, so they are capped. A selection only picks columns, and may be rough.
_MOST_SELECTIONS, _SMOOTHING_ROUNDS, _ROUGH_STEPS = 10, 5, 30
# An L1 fit puts p residuals at zero, so with many columns a_n would vanish. It starts at no less than the
# first of these, and may fall to the second's share of that.
_LEAST_SMOOTHING, _LEAST_SMOOTHING_SHARE = 1e-3, 0.25
ZERO_SCALE = (
    "More than half of the residuals are zero, so their median size gives no scale. "
    "The mean absolute deviation of the response is used instead; pass scale= to set another."
)


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    """Averaged at a step of the distribution function, so that weights act as repeated rows."""
    order = np.argsort(values)
    steps = np.searchsorted(
        np.cumsum(weights[order]), share * weights.sum() * np.array([1 - 1e-12, 1 + 1e-12])
    )
    return float(values[order[np.minimum(steps, len(values) - 1)]].mean())


def _mad(residuals: Array, weights: Array) -> float:
    return weighted_quantile(np.abs(residuals), weights, 0.5) / ndtri(0.75)


def _objective(problem: Problem) -> RowObjective:
    return rows_of(problem.objective, "A robust scale")


def _with_loss(problem: Problem, norm: RobustNorm, scale: float, guess: Array | None = None) -> Problem:
    objective = _objective(problem)
    loss = RobustLoss(
        norm,
        scale,
        objective.loss.y,
        freq=objective.loss.freq,
        var_weights=objective.loss.var_weights,
        offset=objective.loss.offset,
    )
    return replace(problem, objective=objective.with_loss(loss), guess=guess)


def _huber_fit(
    problem: Problem, columns: Array, y: Array, scale: float | None, least: float
) -> tuple[Array, float]:
    """Huber's estimate, with the MAD of its residuals as the scale unless one is given, as in statsmodels.

    Least squares on the clipped residuals needs one Gram matrix for all its steps. Those creep where a
    column rests on clipped rows, and then reweighted least squares takes over.
    """
    objective = _objective(problem).on_columns(columns)
    X, weights, inverse = objective.X, objective.loss.weights, linalg.inverse(objective.gram())
    coef, residuals = np.zeros(X.p), y
    for count in range(_PLAIN_STEPS + _REWEIGHTED_STEPS):
        s = scale or _mad(residuals, weights)
        if s <= least:
            break
        if count >= _PLAIN_STEPS:
            inverse = linalg.inverse(X.gram(weights / np.maximum(np.abs(residuals) / (HUBER_T * s), 1.0)))
        step = inverse @ X.transposed_times(weights * np.clip(residuals, -HUBER_T * s, HUBER_T * s))
        coef, before = coef + step, residuals
        residuals = y - X.times(coef)
        if np.abs(residuals - before).max() <= 1e-11 * s:
            break
    else:
        if scale is None and s < 1e7 * least:  # still on its way to zero
            s = 0.0
    full = np.zeros(problem.p)
    full[columns] = coef
    return full, s


def _sparse_fit(problem: Problem, y: Array, scale: float | None, least: float) -> tuple[Array, float]:
    """For many columns: select at the universal lambda, refit, and repeat as the scale falls."""
    n, columns = problem.likelihood.nobs, problem.free
    for _ in range(_MOST_SELECTIONS):
        coef, s = _huber_fit(problem, columns, y, scale, least)
        s = scale or s * np.sqrt(n / max(n - len(columns), 1))
        if s <= least:
            break
        lam = s * np.sqrt(2 * np.log(len(problem.usable)) / n)
        fit = CoordinateDescent(
            _with_loss(problem, HuberT(), s), SolverSettings(SCAD(), "cd", _ROUGH_STEPS)
        ).at(lam)
        selected = problem.active(fit.coef(0, problem.p))
        if np.array_equal(selected, columns) or len(selected) > len(problem.free) + _MOST_SELECTED_SHARE * n:
            break
        columns = selected
    return coef, s


def _smoothed_l1(problem: Problem, y: Array, scale: float, coef: Array) -> SmoothedL1:
    """Fan and Li's a_n, the 2 / sqrt(n) quantile of |r|, at the point where it and the L1 fit agree."""
    columns, share = problem.active(coef), min(2 / np.sqrt(problem.likelihood.nobs), 0.5)
    objective, coef = _objective(problem).on_columns(columns), coef[columns]

    def quantile() -> float:
        return weighted_quantile(np.abs(y - objective.eta(coef)), objective.loss.weights, share) / scale

    a = max(quantile(), _LEAST_SMOOTHING)
    floor = _LEAST_SMOOTHING_SHARE * a
    for _ in range(_SMOOTHING_ROUNDS):
        coef = newton(
            objective.with_loss(_objective(_with_loss(problem, SmoothedL1(a), scale)).loss), coef
        ).coef
        a = max(quantile(), floor)
    return SmoothedL1(a)


class FirstFit(NamedTuple):
    coef: Array
    scale: float
    notes: list[str]


def first_fit(problem: Problem, scale: float | None, selects: bool = False) -> FirstFit:
    """Huber's fit, and the spread of its residuals unless a `scale` is given. Wide data always `selects`."""
    loss = _objective(problem).loss
    y = loss.net_y
    deviations = np.abs(y - weighted_quantile(y, loss.weights, 0.5))
    typical = weighted_quantile(deviations, loss.weights, 0.5)
    least = 0.0 if scale else 1e-10 * typical if typical else np.inf
    if problem.is_narrow and not (problem.can_interpolate or selects):
        coef, s = _huber_fit(problem, problem.independent, y, scale, least)
    else:
        coef, s = _sparse_fit(problem, y, scale, least)
    if s > least:
        return FirstFit(coef, float(s), [])
    s = float(loss.weights @ deviations * np.sqrt(np.pi / 2)) or 1.0
    return FirstFit(coef, s, [ZERO_SCALE] * bool(deviations.any()))


def calibrate(
    norm: RobustNorm, scale: float | None, problem: Problem, anew: bool
) -> tuple[Problem, list[str]]:
    """The problem under its final loss, with Huber's fit as the start for a loss with several minima."""
    loss = _objective(problem).loss
    assert isinstance(loss, RobustLoss)
    if not anew:
        if loss.convex:
            return problem, []
        norm, scale = loss.norm, loss.scale
    first = first_fit(problem, scale)
    if isinstance(norm, SmoothedL1):
        norm = _smoothed_l1(problem, loss.net_y, first.scale, first.coef)
    return _with_loss(problem, norm, first.scale, first.coef), first.notes
