"""The unpenalized fit of the common factors, and of the columns that clearly predict the response."""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.absorption.within import share_left
from penreg.inference.wide.span import Metric, Span
from penreg.objective.base import Dependence, Point
from penreg.objective.penalty_term import Blocks
from penreg.objective.rows import RowObjective, rows_of
from penreg.solvers import linalg
from penreg.solvers.problem import Problem

# As shares of 2 log p, the chi-square that the best of p noise columns reaches. The search goes on through
# doubtful columns, since two effects can hide each other, but keeps only those that noise would seldom match.
_TO_ENTER, _TO_STAY = 0.6, 1.2
_WHOLLY_SEPARATED = 0.1  # of the deviance that a separating column leaves


class ClearFit(NamedTuple):
    problem: Problem  # with those factors as its last columns
    components: Array
    columns: Array  # the factors among them
    fit: Point
    span: Span
    diverging: list[int]


def chance_level(problem: Problem) -> float:
    """The chi-square that the best of the candidate columns reaches if all are noise."""
    return 2 * np.log(max(len(problem.usable) - len(problem.free), 3))


def information_of(problem: Problem) -> float:
    """The observations, or the events, that the unpenalized columns leave."""
    likelihood = problem.likelihood
    events = likelihood.event_count()
    count = likelihood.net_nobs if events is None else events
    return max(count - len(problem.free), 1.0)


def most_columns(problem: Problem) -> float:
    """Fan and Lv's (2008) limit for screening."""
    return information_of(problem) / np.log(max(information_of(problem), 3))


def _with_factors(problem: Problem, components: Array) -> Problem:
    """With the factors as further unpenalized columns, after the others."""
    objective, count = rows_of(problem.objective, "debiased()"), len(components)
    if count == 0:
        return problem
    X, factors, zeros = objective.X, objective.X.times(components).T, np.zeros(count)
    factors_sd = np.sqrt(objective.loss.weights @ factors**2)
    guess = None if problem.guess is None else np.append(problem.guess, zeros)
    return Problem(
        RowObjective(X.with_columns(factors / factors_sd), objective.loss),
        Blocks(np.arange(X.p + count + 1)),
        np.append(problem.penalty_weights, zeros), np.append(problem.fixed_at_zero, zeros > 0),
        np.append(problem.intercept, zeros), guess,
    )  # fmt: skip


def dispersion(objective: RowObjective, at: Point, size: int) -> float:
    loss = objective.loss
    if loss.has_events:
        return loss.weight_scale
    return float(np.nan_to_num(loss.pearson(objective.eta(at), size)))


def design_effects(objective: RowObjective, at: Point, changes: Array, dependence: Dependence) -> Array:
    """How many times the dependence between rows raises the variance of the score of each change (m, n)."""
    if dependence.is_independent:
        return np.ones(len(changes))
    loss = objective.loss
    scores = loss.scores(changes.T, objective.eta(at))
    alone = (scores**2 / loss.freq[:, None]).sum(axis=0) / share_left(loss)
    together = dependence.variances(scores, loss.freq)
    return np.maximum(np.divide(together, alone, out=np.ones(len(alone)), where=alone > 0), 1.0)


def is_exact(problem: Problem, fit: Point) -> bool:
    """Whether nothing but rounding is left to explain."""
    return fit.value <= 1e-20 * problem.null.value


def _statistic(problem: Problem, chi_square: float, size: int) -> float:
    """As a likelihood ratio, which allows for a variance that was estimated from few rows."""
    room = max(problem.likelihood.net_nobs - size, 1.0)
    return float(room * np.log1p(chi_square / room))


def _forward(problem: Problem, span: Span, most: float) -> tuple[Array, Point, list[int]]:
    """The columns that enter one by one, their fit, and those passed over since they separate y."""
    objective, columns, fit = rows_of(problem.objective, "debiased()"), problem.free, problem.null
    basis, rest, is_open = span.basis, span.rest.copy(), span.is_open.copy()
    diverging: list[int] = []
    already = problem.diverging(fit.coef, columns)
    while is_open.any() and len(columns) - len(problem.free) + len(diverging) < most:
        gains = np.where(is_open, fit.gradient[: len(rest)] ** 2 / np.maximum(rest, 1e-300), -1.0)
        best = int(gains.argmax())
        is_open[best] = False
        more = np.append(columns, best)
        trial = problem.fit_columns(more, fit.coef)
        drop = 2 * objective.loss.total * (fit.value - trial.value)
        if not drop > _TO_ENTER * chance_level(problem) * dispersion(objective.plain, trial, len(more)):
            break
        if len(np.setdiff1d(problem.diverging(trial.coef, more), already)):
            diverging.append(best)
            if trial.value < _WHOLLY_SEPARATED * fit.value:  # any further column would only stand in for it
                break
            continue
        columns, fit = more, trial
        if is_exact(problem, fit):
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
        by_model = bread[:, first:].diagonal() * dispersion(objective.plain, fit, len(columns))
        variances = by_model * design_effects(
            objective.plain, fit, bread @ objective.X.dense(columns).T, dependence
        )
        chi_squares = objective.loss.total * fit.coef[columns[first:]] ** 2 / np.maximum(variances, 1e-200)
        if _statistic(problem, chi_squares.min(), len(columns)) > _TO_STAY * chance_level(problem):
            break
        columns = np.delete(columns, first + chi_squares.argmin())
        fit = problem.fit_columns(columns, fit.coef)
    return columns, fit


def clear_fit(problem: Problem, empty: Span, components: Array, dependence: Dependence) -> ClearFit:
    larger = _with_factors(problem, components)
    if len(components) and (larger.diverging(larger.null.coef, larger.free) >= problem.p).any():
        larger, components = problem, components[:0]  # the lasso keeps their effect finite
    start = Span(empty.metric, empty.usable, empty.columns, components)
    entered, fit, diverging = _forward(larger, start, most_columns(problem))
    columns, fit = _backward(larger, entered, fit, dependence)
    fit = fit._replace(eta=rows_of(larger.objective, "debiased()").eta(fit))
    metric = Metric(empty.metric.objective, empty.metric.objective.eta(fit))
    span = Span(metric, empty.usable, np.sort(columns[columns < problem.p]), components)
    return ClearFit(larger, components, columns, fit, span, diverging)
