"""The first fit of the response, which is then corrected in the direction of each coefficient.

Common factors and the columns that clearly matter are fitted without a penalty. A lasso takes up what it can
of the rest. It keeps its shrinkage, because refitting columns that may be noise would make the residuals, and
so the intervals, too small. The user's own penalty and lambda play no part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.wide.factors import common_factors
from penreg.inference.wide.noise import variances_of
from penreg.inference.wide.span import Metric, Span, in_chunks
from penreg.objective.base import Dependence, Point
from penreg.objective.matrix import Matrix
from penreg.objective.penalty_term import Blocks
from penreg.objective.rows import RowObjective, rows_of
from penreg.penalties import Lasso
from penreg.solvers import linalg
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import solver_for
from penreg.solvers.problem import Problem

# As shares of 2 log p, the chi-square that the best of p noise columns reaches. The search goes on through
# doubtful columns, since two effects can hide each other, but keeps only those that noise would seldom match.
_TO_ENTER, _TO_STAY = 0.6, 1.2
_LASSO_SHARE = 0.7  # of the lambda that would keep out all noise; about what cross-validation chooses
_FACTORS_MATTER_AT = 0.05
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
        with_lasso, without = (
            metric.weights.sum() - (span.pushed**2 / metric.loss.freq).sum()
            for span in (self.span.with_columns(self.shrunk), self.span)
        )
        return float(max(with_lasso / without, _LEAST_RETAINED)) if without > 0 else 1.0


def chance_level(problem: Problem) -> float:
    """The chi-square that the best of the candidate columns reaches if all are noise."""
    return 2 * np.log(max(len(problem.usable) - len(problem.free), 3))


def _information(problem: Problem) -> float:
    """The observations, or the events, that the unpenalized columns leave."""
    likelihood = problem.likelihood
    events = likelihood.event_count()
    count = likelihood.nobs if events is None else events
    return max(count - len(problem.free), 1.0)


def _with_factors(problem: Problem, loadings: Array) -> Problem:
    """With the factors as further unpenalized columns, after the others."""
    objective, count = rows_of(problem.objective, "debiased()"), len(loadings)
    if count == 0:
        return problem
    X, factors, zeros = objective.X, objective.X.times(loadings).T, np.zeros(count)
    factors_sd = np.sqrt(objective.loss.weights @ factors**2)
    values = (
        sparse.hstack([X.values, factors / factors_sd], format="csc")
        if X.is_sparse
        else np.hstack([X.values, factors / factors_sd])
    )
    scaling = () if X.centre is None else (np.append(X.centre, zeros), np.append(X.gain, zeros + 1))
    return Problem(
        RowObjective(Matrix(values, *scaling), objective.loss), Blocks(np.arange(X.p + count + 1)),
        np.append(problem.penalty_weights, zeros), np.append(problem.fixed_at_zero, zeros > 0),
        np.append(problem.intercept, zeros), None if problem.guess is None else np.append(problem.guess, zeros),
    )  # fmt: skip


def _dispersion(objective: RowObjective, at: Point, size: int) -> float:
    loss = objective.loss
    if loss.has_events:
        return loss.weight_scale
    return float(np.nan_to_num(loss.pearson(objective.eta(at), size)))


def _design_effects(objective: RowObjective, at: Point, changes: Array, dependence: Dependence) -> Array:
    """How many times the dependence between rows raises the variance of the score of each change (m, n)."""
    if dependence.clusters is None and dependence.maxlags is None:
        return np.ones(len(changes))
    loss = objective.loss
    scores = loss.scores(changes.T, objective.eta(at))
    alone = (scores**2 / loss.freq[:, None]).sum(axis=0)
    together = variances_of(scores.T, dependence, loss.freq)
    return np.maximum(np.divide(together, alone, out=np.ones(len(alone)), where=alone > 0), 1.0)


def _statistic(problem: Problem, chi_square: Array, size: int) -> Array:
    """As a likelihood ratio, which allows for a variance that was estimated from few rows."""
    room = max(problem.likelihood.nobs - size, 1.0)
    return room * np.log1p(chi_square / room)


def _forward(problem: Problem, span: Span, most: float) -> tuple[Array, Point, list[int]]:
    """The columns that enter one by one, their fit, and those passed over because they separate the outcome."""
    objective, columns, fit = rows_of(problem.objective, "debiased()"), problem.free, problem.null
    basis, rest, is_open, diverging = span.basis, span.rest.copy(), span.is_open.copy(), []
    already = problem.diverging(fit.coef, columns)
    while is_open.any() and len(columns) - len(problem.free) + len(diverging) < most:
        gains = np.where(is_open, fit.gradient[: len(rest)] ** 2 / np.maximum(rest, 1e-300), -1.0)
        best = int(gains.argmax())
        is_open[best] = False
        more = np.append(columns, best)
        trial = problem.fit_columns(more, fit.coef)
        drop = 2 * objective.loss.total * (fit.value - trial.value)
        if not drop > _TO_ENTER * chance_level(problem) * _dispersion(objective.plain, trial, len(more)):
            break
        if len(np.setdiff1d(problem.diverging(trial.coef, more), already)):
            diverging.append(best)
            continue
        columns, fit = more, trial
        if fit.value < 1e-20 * problem.null.value:  # nothing but rounding is left
            break
        new = span.X.dense(np.array([best])).T
        new = new - span.metric.times(new) @ basis.T @ basis
        pushed = span.metric.times(new)
        square = float(np.vdot(new, pushed))
        basis = np.vstack([basis, new / np.sqrt(square)])
        rest -= span.X.transposed_times(pushed[0]) ** 2 / square
        is_open &= rest > 1e-8 * span.metric.column_squares
    return columns, fit, diverging


def _backward(problem: Problem, columns: Array, fit: Point, dependence: Dependence) -> tuple[Array, Point]:
    """Drop the weakest of the columns that entered, until all are beyond chance."""
    objective, first = rows_of(problem.objective, "debiased()"), len(problem.free)
    while len(columns) > first:
        bread = linalg.inverse(objective.information(fit, columns))[first:]
        variances = bread[:, first:].diagonal() * _dispersion(objective.plain, fit, len(columns))
        variances *= _design_effects(objective.plain, fit, bread @ objective.X.dense(columns).T, dependence)
        chi_squares = objective.loss.total * fit.coef[columns[first:]] ** 2 / np.maximum(variances, 1e-300)
        if _statistic(problem, chi_squares.min(), len(columns)) > _TO_STAY * chance_level(problem):
            break
        columns = np.delete(columns, first + chi_squares.argmin())
        fit = problem.fit_columns(columns, fit.coef)
    return columns, fit


def _score_errors(objective: RowObjective, at: Point, span: Span, dependence: Dependence) -> Array:
    """The standard error that the gradient in each column would have if the column were noise."""
    variances = span.rest * _dispersion(objective, at, len(span.basis)) / objective.loss.total
    if dependence.clusters is not None or dependence.maxlags is not None:
        for columns in in_chunks(np.flatnonzero(span.is_open), objective.n):
            variances[columns] *= _design_effects(objective, at, span.residuals(columns), dependence)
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
    """Weak effects raise the mean of the columns' chi-squares (Dicker, 2014). This is one error above that."""
    count = len(chi_squares)
    return float(np.clip((chi_squares.sum() - count + np.sqrt(2 * count)) / nobs, 0.0, 1.0))


class _Clear(NamedTuple):
    """The unpenalized fit of some factors and of the columns that clearly matter."""

    problem: Problem  # with those factors as its last columns
    loadings: Array
    columns: Array  # the factors among them
    fit: Point
    span: Span
    diverging: list[int]


def _most_columns(problem: Problem) -> float:
    """Fan and Lv's (2008) limit for screening."""
    return _information(problem) / np.log(max(_information(problem), 3))


def _clear_fit(problem: Problem, empty: Span, loadings: Array, dependence: Dependence) -> _Clear:
    larger = _with_factors(problem, loadings)
    if len(loadings) and (larger.diverging(larger.null.coef, larger.free) >= problem.p).any():
        larger, loadings = problem, loadings[:0]  # the lasso keeps their effect finite
    start = Span(empty.metric, empty.usable, empty.columns, loadings)
    entered, fit, diverging = _forward(larger, start, _most_columns(problem))
    columns, fit = _backward(larger, entered, fit, dependence)
    fit = fit._replace(eta=rows_of(larger.objective, "debiased()").eta(fit))
    metric = Metric(empty.metric.objective, empty.metric.objective.eta(fit))
    span = Span(metric, empty.usable, np.sort(columns[columns < problem.p]), loadings)
    return _Clear(larger, loadings, columns, fit, span, diverging)


def _factors_matter(clear: _Clear, loadings: Array, dependence: Dependence) -> bool:
    """The score test of adding all these factors."""
    span, objective = clear.span, clear.span.metric.objective.plain
    more = Span(span.metric, span.usable, span.columns, loadings)
    if (df := len(more.basis) - len(span.basis)) < 1:
        return False
    scores = more.basis @ objective.loss.evaluate(span.metric.eta)[1]
    variances = _dispersion(objective, clear.fit, len(span.basis)) / objective.loss.total
    variances *= _design_effects(objective, clear.fit, more.basis, dependence)
    return bool(chdtrc(df, (scores**2 / np.maximum(variances, 1e-300)).sum()) < _FACTORS_MATTER_AT)


def pilot_of(problem: Problem, cov_spec: CovarianceSpec) -> Pilot:
    objective, p, dependence = rows_of(problem.objective, "debiased()"), problem.p, cov_spec.dependence
    empty = Span(Metric(objective, objective.eta(problem.null)), problem.usable, problem.free)
    loadings, dominant = common_factors(empty, _information(problem))
    clear = _clear_fit(problem, empty, loadings[:dominant], dependence)
    if len(loadings) > dominant and _factors_matter(clear, loadings, dependence):
        clear = _clear_fit(problem, empty, loadings, dependence)
    else:
        loadings = loadings[:dominant]
    errors = _score_errors(objective.plain, clear.fit, clear.span, dependence)
    chi_squares = (clear.fit.gradient[:p][errors > 0] / errors[errors > 0]) ** 2
    lam, coef = _LASSO_SHARE * np.sqrt(chance_level(problem)), clear.fit.coef
    if chi_squares.max(initial=0.0) > lam**2 and clear.fit.value > 1e-20 * problem.null.value:
        coef = _lasso(clear.problem, clear.columns, errors, lam)
    columns, shrunk = clear.span.columns, np.setdiff1d(np.flatnonzero(coef[:p]), clear.columns)
    factors_sd = np.sqrt(objective.X.times(clear.loadings) ** 2 @ objective.loss.weights)
    coef = coef[:p] + coef[p:] / factors_sd @ clear.loadings
    return Pilot(
        coef, Span(Metric(objective, objective.eta(coef)), problem.usable, columns, loadings), shrunk,
        np.array(clear.diverging, dtype=int), _hidden_share(chi_squares, clear.span.metric.effective_rows),
        len(columns) - len(problem.free) >= _most_columns(problem),
    )  # fmt: skip
