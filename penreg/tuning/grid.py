"""The default lambdas: from the model with nothing selected down to nearly the full fit."""

import numpy as np
from numpy.typing import ArrayLike

from penreg._typing import Array
from penreg.solvers import linalg
from penreg.solvers.base import PenalizedSolver
from penreg.solvers.problem import Problem

# glmnet's and ncvreg's length. The grid spans three decades, or two where the fit would interpolate.
_LENGTH, _SPAN, _WIDE_SPAN = 100, 1e-3, 1e-2
# Where the ordinary fit is cheap and exists, the grid goes on, by four more decades at the most, until
# shrinkage costs a tenth of what one more column of noise would gain. So a huge signal hides no weak one.
_LARGEST_ORDINARY_FIT, _LONGEST_EXTENSION, NEGLIGIBLE_MISFIT = 500, 1e-4, 0.1


def checked_lams(lams: ArrayLike) -> Array:
    """A user's grid, decreasing and without repeats."""
    try:
        values = np.atleast_1d(np.asarray(lams, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"lams must be a sequence of numbers, not {lams!r}.") from None
    if values.ndim != 1 or len(values) == 0 or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("lams must be a flat sequence of one or more finite numbers, none of them negative.")
    return np.unique(values)[::-1].copy()


def default_lams(solver: PenalizedSolver) -> Array:
    if not solver.problem.null_pull[solver.penalty_term.penalized].any():  # there is nothing to select
        return np.ones(1)
    if (own := solver.own_grid(_LENGTH)) is not None:
        return own
    top = solver.problem.objective.settled(solver.top_lam)
    return np.geomspace(top, _bottom(solver, top), _LENGTH)


def _is_ordinary_fit_cheap(problem: Problem) -> bool:
    return len(problem.usable) <= min(_LARGEST_ORDINARY_FIT, problem.net_n / 2)


def is_known_to_have_no_ordinary_fit(problem: Problem) -> bool:
    return _is_ordinary_fit_cheap(problem) and not problem.has_ordinary_fit


def _bottom(solver: PenalizedSolver, top: float) -> float:
    problem, term, share = solver.problem, solver.penalty_term, solver.needs.sparse_share
    span = _WIDE_SPAN if problem.can_interpolate else _SPAN
    lam = span * top
    if share > 0:  # one lightly penalized column must not lift the whole grid
        lam = min(
            lam, span * problem.null_pull.max() / (share * np.median(term.penalty_weights[term.penalized]))
        )
    if share < 1:
        lam = min(lam, span * solver.stiff_lams().min() / (1 - share))
    if _is_ordinary_fit_cheap(problem) and problem.has_ordinary_fit:
        lam = float(np.clip(_negligible_lam(solver), _LONGEST_EXTENSION * lam, lam))
    return lam


def _negligible_lam(solver: PenalizedSolver) -> float:
    """The lambda whose shrinkage costs a `NEGLIGIBLE_MISFIT`."""
    problem, term = solver.problem, solver.penalty_term
    fit, blocks, likelihood = problem.unpenalized, problem.blocks, problem.likelihood
    active, size, small = np.flatnonzero(problem.is_estimated(fit.coef)), blocks.norms(fit.coef), 1e-12
    # Where a penalty has gone flat, its slope nearer zero is what keeps a coefficient out.
    slope = term.terms(size, small * term.penalty_weights)[1] / small
    slope = np.where((slope == 0) | ~np.isfinite(slope), term.penalty_weights, slope)
    push = (blocks.spread(slope) * blocks.directions(fit.coef))[active]
    cost = likelihood.total * float(push @ linalg.solve(problem.objective.hessian(fit, "true", active), push))
    return np.sqrt(NEGLIGIBLE_MISFIT * likelihood.likelihood_scale(fit.value) / cost) if cost > 0 else np.inf
