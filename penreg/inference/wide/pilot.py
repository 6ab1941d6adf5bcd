"""The first fit of the response, which is then corrected in the direction of each coefficient.

Common factors and the columns that clearly matter are fitted without a penalty. A lasso takes up what it can
of the rest. It keeps its shrinkage, because refitting columns that may be noise would make the residuals, and
so the intervals, too small. The user's own penalty and lambda play no part.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from penreg._typing import Array
from penreg.absorption.within import absorbed_leverages
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.wide.clear_fit import (
    ClearFit,
    chance_level,
    clear_fit,
    design_effects,
    dispersion,
    information_of,
    is_exact,
    most_columns,
)
from penreg.inference.wide.factors import common_factors
from penreg.inference.wide.span import Metric, Span, in_chunks
from penreg.objective.base import Dependence, Point
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective, rows_of
from penreg.penalties import Lasso
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import solver_for
from penreg.solvers.newton import newton
from penreg.solvers.problem import Problem
from penreg.solvers.separation import diverging_columns

_LASSO_SHARE = 0.7  # of the lambda that would keep out all noise; about what cross-validation chooses
_FACTORS_MATTER_AT = 0.05  # the level of the test that brings in the weaker factors
_LEAST_RETAINED = 0.25  # a lasso that leaves less has all but interpolated


@dataclass(frozen=True, eq=False)
class Pilot:
    coef: Array  # with the factors' part spread over their columns
    span: Span  # of the factors and the columns that were not penalized, at this fit
    shrunk: Array  # the columns that the lasso added
    diverging: Array  # columns that would separate the outcome if they were not penalized
    hidden_share: float  # of the residual variance, that many weak effects may make up
    is_crowded: bool  # whether the search ran out of room

    @cached_property
    def retained_share(self) -> float:
        """How much of a new column's effect the lasso leaves in the residuals (Bellec and Zhang, 2022)."""
        metric = self.span.metric
        left = (metric.weights * (1 - absorbed_leverages(metric.loss) / metric.loss.freq)).sum()
        with_lasso, without = (
            left - (span.pushed**2 / metric.loss.freq).sum()
            for span in (self.span.with_columns(self.shrunk), self.span)
        )
        return float(max(with_lasso / without, _LEAST_RETAINED)) if without > 0 else 1.0

    def with_term(self, columns: Array) -> "Pilot | None":
        """With these columns fitted too, so that the residuals lose their effects; None if separated."""
        span, whole = self.span.with_columns(columns), self.span.metric.objective
        objective = RowObjective(Matrix(span.basis.T), whole.loss.plain.from_start(span.metric.eta))
        along, curvature = newton(objective, np.zeros(objective.p)).coef, span.metric.weights.sum()
        if whole.loss.can_separate and len(
            diverging_columns(objective, along, np.arange(len(along)), curvature)
        ):
            return None
        coef = self.coef + span.coefficients(along)
        span = Span(Metric(whole, whole.eta(coef)), span.usable, span.columns, span.components)
        return replace(self, coef=coef, span=span)


def _score_errors(objective: RowObjective, at: Point, span: Span, dependence: Dependence) -> Array:
    """The standard error that the gradient in each column would have if the column were noise."""
    variances = span.rest * dispersion(objective, at, len(span.basis)) / objective.loss.total
    if not dependence.is_independent:
        for columns in in_chunks(np.flatnonzero(span.is_open), objective.n):
            variances[columns] *= design_effects(objective, at, span.residuals(columns), dependence)
    return np.sqrt(variances * span.is_open)


def _lasso(problem: Problem, columns: Array, errors: Array, lam: float) -> Array:
    """With the `columns` free, and each of the others penalized in units of its score's error."""
    weights = np.zeros(problem.p)
    weights[: len(errors)] = errors
    is_out = (weights == 0) & ~np.isin(np.arange(problem.p), columns)
    solver = solver_for(
        SolverSettings(Lasso(), "cd"), replace(problem, penalty_weights=weights, fixed_at_zero=is_out)
    )
    return solver.at(lam).coef(0, problem.p)


def _hidden_share(chi_squares: Array, nobs: float) -> float:
    """Weak effects raise the columns' mean chi-square (Dicker, 2014). This adds one standard error."""
    count = len(chi_squares)
    return float(np.clip((chi_squares.sum() - count + np.sqrt(2 * count)) / nobs, 0.0, 1.0))


def _factors_matter(clear: ClearFit, components: Array, dependence: Dependence) -> bool:
    """The score test of adding all these factors."""
    span, objective = clear.span, clear.span.metric.objective.plain
    more = Span(span.metric, span.usable, span.columns, components)
    if (df := len(more.basis) - len(span.basis)) < 1:
        return False
    scores = more.basis @ objective.loss.evaluate(span.metric.eta)[1]
    by_model = dispersion(objective, clear.fit, len(span.basis)) / objective.loss.total
    variances = by_model * design_effects(objective, clear.fit, more.basis, dependence)
    return bool(chdtrc(df, (scores**2 / np.maximum(variances, 1e-300)).sum()) < _FACTORS_MATTER_AT)


def pilot_of(problem: Problem, cov_spec: CovarianceSpec) -> Pilot:
    objective, p, dependence = rows_of(problem.objective, "debiased()"), problem.p, cov_spec.dependence
    empty = Span(Metric(objective, objective.eta(problem.null)), problem.usable, problem.free)
    components, dominant = common_factors(empty, information_of(problem))
    clear = clear_fit(problem, empty, components[:dominant], dependence)
    if len(components) > dominant and _factors_matter(clear, components, dependence):
        clear = clear_fit(problem, empty, components, dependence)
    else:
        components = components[:dominant]
    errors = _score_errors(objective.plain, clear.fit, clear.span, dependence)
    chi_squares = (clear.fit.gradient[:p][errors > 0] / errors[errors > 0]) ** 2
    lam, coef = _LASSO_SHARE * np.sqrt(chance_level(problem)), clear.fit.coef
    if chi_squares.max(initial=0.0) > lam**2 and not is_exact(problem, clear.fit):
        coef = _lasso(clear.problem, clear.columns, errors, lam)
    columns, shrunk = clear.span.columns, np.setdiff1d(np.flatnonzero(coef[:p]), clear.columns)
    factors_sd = np.sqrt(objective.X.times(clear.components) ** 2 @ objective.loss.weights)
    coef = coef[:p] + coef[p:] / factors_sd @ clear.components
    return Pilot(
        coef, Span(Metric(objective, objective.eta(coef)), problem.usable, columns, components), shrunk,
        np.array(clear.diverging, dtype=int), _hidden_share(chi_squares, clear.span.metric.effective_rows),
        len(columns) - len(problem.free) >= most_columns(problem),
    )  # fmt: skip
