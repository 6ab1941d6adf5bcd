"""The default lambdas: from the model with nothing selected down to nearly the full fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers import linalg
from penreg.solvers.problem import Problem

GRID_LENGTH = 100
NEGLIGIBLE_MISFIT = 0.1  # a tenth of what fitting one more column of noise would gain
_LARGEST_ORDINARY_FIT = 500


def checked_lams(lams: Any) -> Array:
    """A user's grid, decreasing and without repeats."""
    try:
        values = np.atleast_1d(np.asarray(lams, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"lams must be a sequence of numbers, not {lams!r}.") from None
    if values.ndim != 1 or len(values) == 0 or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("lams must be a flat sequence of one or more finite numbers, none of them negative.")
    return np.unique(values)[::-1].copy()


def _penalized(penalty_term: PenaltyTerm) -> Array:
    return (penalty_term.penalty_weights > 0) & ~penalty_term.fixed_at_zero


def has_nothing_to_select(problem: Problem, penalty_term: PenaltyTerm) -> bool:
    return not problem.null_pull[_penalized(penalty_term)].any()


def _stiff_lams(problem: Problem, penalty_term: PenaltyTerm) -> Array:
    """For each penalized block, the lambda at which a ridge is as stiff as the data."""
    penalized, blocks = _penalized(penalty_term), problem.blocks
    squares = blocks.sums(problem.X.squared_norms(problem.loss.weights)) / blocks.widths
    crowding = max(1.0, problem.n_predictors / problem.loss.nobs)
    return problem.null_curvature * crowding * squares[penalized] / penalty_term.penalty_weights[penalized]


def stationary_top(problem: Problem, penalty_term: PenaltyTerm) -> float:
    """The least lambda at which the empty model is stationary; for a ridge, one where it nearly is."""
    penalized, ratio = _penalized(penalty_term), penalty_term.needs.sparse_share
    top = float(
        (penalty_term.pull(problem.null.gradient)[penalized] / penalty_term.penalty_weights[penalized]).max(
            initial=0
        )
    )
    if ratio < 1e-3 and penalized.any():
        return min(
            top / ratio if ratio else np.inf,
            max(1e3 * _stiff_lams(problem, penalty_term).max(), 1e6 * top * ratio),
        )
    return top / ratio * (1 + 1e-12) if top else 0.0


def searched_top(is_empty: Callable[[Array], Array], guess: float) -> float:
    """The lambda, within 1%, from which on a method selects nothing; `guess` if it never does."""
    lams = guess * 2.0 ** np.arange(5, -3, -1)
    for _ in range(12):
        empty = is_empty(lams)
        if empty[0] and not empty.all():
            break
        lams = lams * (2.0**-7 if empty[0] else 2.0**7)
    else:
        return guess
    for _ in range(2):
        edge = empty.argmin()
        lams = np.geomspace(lams[edge - 1], lams[edge], 11)
        empty = np.concatenate([[True], is_empty(lams[1:-1]), [False]])
    return float(lams[empty.argmin() - 1])


def _negligible_lam(problem: Problem, penalty_term: PenaltyTerm) -> float:
    """The lambda whose shrinkage costs a `NEGLIGIBLE_MISFIT`."""
    fit, blocks = problem.unpenalized, problem.blocks
    active, size, small = problem.active(fit.coef), blocks.norms(fit.coef), 1e-12
    # Where a penalty has gone flat, its slope nearer zero is what keeps a coefficient out.
    slope = penalty_term.terms(size, small * penalty_term.penalty_weights)[1] / small
    slope = np.where((slope == 0) | ~np.isfinite(slope), penalty_term.penalty_weights, slope)
    push = (blocks.spread(slope) * blocks.directions(fit.coef))[active]
    cost = problem.loss.total * float(push @ linalg.solve(problem.hessian(fit.eta, active), push))
    return (
        np.sqrt(NEGLIGIBLE_MISFIT * problem.loss.likelihood_scale(fit.value) / cost) if cost > 0 else np.inf
    )


def bottom(problem: Problem, penalty_term: PenaltyTerm, top: float) -> float:
    ratio, penalized = penalty_term.needs.sparse_share, _penalized(penalty_term)
    share = 1e-2 if problem.can_interpolate else 1e-3
    lam = share * top
    if ratio > 0:  # one lightly penalized column must not lift the whole grid
        lam = min(
            lam,
            share * problem.null_pull.max() / (ratio * np.median(penalty_term.penalty_weights[penalized])),
        )
    if ratio < 1:
        lam = min(lam, share * _stiff_lams(problem, penalty_term).min() / (1 - ratio))
    if len(problem.usable) <= min(_LARGEST_ORDINARY_FIT, problem.X.n / 2) and problem.has_ordinary_fit:
        lam = float(np.clip(_negligible_lam(problem, penalty_term), 1e-4 * lam, lam))
    return lam
