"""The first fit, moved along each direction until the score there is 0; and the variance of the result."""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec, model_based_df
from penreg.inference.estimable import pooled_dispersion
from penreg.inference.wide.directions import Directions
from penreg.inference.wide.pilot import Pilot
from penreg.inference.wide.sandwich import sandwiches_of
from penreg.losses.base import Loss

_MOST_STEPS = 40
# In any row's log odds or log rate, by the shift and one standard error. More means near separation.
_FURTHEST_MOVE = 5.0
_LEAST_SLOPE = 1e-3  # of the curvature at the start; with less, the fit has run off along a separating ray
_SETTLED = 1e-7  # standard errors
_PROBE = 1e-3  # standard errors: the step of the difference that gives the curvature


class Corrections(NamedTuple):
    """Each array has a row for each contrast."""

    shifts: Array  # to add to the first fit's value of the contrast
    variances: Array
    df: Array
    influence: Array  # (m, n)
    is_settled: Array  # whether the score has a zero
    is_seen: Array  # whether the residuals show all the noise
    is_near: Array  # whether the estimate lies where the first fit's curvature is a guide


def _solve(loss: Loss, eta: Array, z: Array, steps: Array, errors: Array) -> tuple[Array, Array, Array]:
    """The shifts t at which z'gradient(eta + t steps) is 0, its slope there, and whether they were found."""

    def scores(rows: Array, shifts: Array) -> Array:
        values, gradients = loss.evaluate(eta + shifts[:, None] * steps[rows])
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(np.isfinite(values), np.vecdot(z[rows], gradients), np.nan)

    shifts, slopes, score = np.zeros(len(z)), np.ones(len(z)), z @ loss.evaluate(eta)[1]
    if loss.quadratic:
        return -score, slopes, np.ones(len(z), dtype=bool)
    rows = np.arange(len(z))
    for _ in range(_MOST_STEPS):  # the secant method; the slope starts at 1 by the length of the steps
        rows = rows[np.abs(score[rows]) > _SETTLED * errors[rows]]
        if len(rows) == 0:
            break
        change = -score[rows] / slopes[rows]
        found = scores(rows, shifts[rows] + change)
        is_better = np.abs(found) < np.abs(score[rows])
        secant = (found - score[rows]) / change
        slopes[rows] = np.where(is_better, secant, 2 * slopes[rows])
        better = rows[is_better]
        shifts[better], score[better] = shifts[better] + change[is_better], found[is_better]
    is_settled = np.abs(score) <= _SETTLED * errors
    if loss.shifts_with_eta:  # a robust loss's mean curvature is steadier than that in one direction
        return shifts, np.ones(len(z)), is_settled
    slopes = (scores(np.arange(len(z)), shifts + _PROBE * errors) - score) / (_PROBE * errors)
    is_settled &= slopes > _LEAST_SLOPE
    return shifts, np.where(is_settled, slopes, 1.0), is_settled


def _scores(loss: Loss, z: Array, etas: Array) -> Array:
    """Each row's share of z'gradient, with each direction at its own fit."""
    if loss.has_row_terms:
        return z * loss.evaluate(etas)[1]
    return np.array([loss.scores(each[:, None], eta)[:, 0] for each, eta in zip(z, etas)])


def corrections_of(pilot: Pilot, directions: Directions, cov_spec: CovarianceSpec) -> Corrections:
    span, z, retained = pilot.span, directions.z, pilot.retained_share
    objective, eta, size = span.metric.objective.plain, span.metric.eta, len(span.basis)
    loss, at, squares = objective.loss, objective.point(pilot.coef), np.maximum(directions.squares, 1e-300)
    pearson = loss.weight_scale if loss.has_events else pooled_dispersion(objective, at, size)
    steps = z / squares[:, None]
    errors = np.sqrt(squares * pearson / loss.total)
    shifts, slopes, is_settled = _solve(loss, eta, z, steps, errors)
    reach = np.abs(steps).max(axis=1) * (np.abs(shifts) + errors / np.sqrt(slopes))
    is_near = (reach < _FURTHEST_MOVE) | (not (loss.knows_dispersion and loss.can_separate))
    by_model, residual_df = squares / (slopes * retained**2 * loss.total), max(loss.net_nobs - size - 1, 1.0)
    if cov_spec.kind == "nonrobust":
        dispersion = cov_spec.dispersion(objective, at, size)
        df = np.full(len(z), model_based_df(loss, dispersion, residual_df))
        influence = span.metric.standardized(directions.pushed) * np.sqrt(loss.freq)  # as the model has it
        return Corrections(
            shifts / retained, by_model * dispersion, df, influence, is_settled, df > 0, is_near
        )
    etas = eta + np.where(is_settled, shifts, 0.0)[:, None] * steps
    influence = _scores(loss, z, etas) / (slopes * retained)[:, None]
    standardized = span.metric.standardized
    own = standardized(directions.own) / np.sqrt(squares)[:, None]
    variances, df, is_seen = sandwiches_of(span, cov_spec, influence, standardized(directions.pushed), own)
    if loss.has_events or cov_spec.at_least_model:  # rare outcomes can leave small residuals by chance
        variances = np.maximum(variances, by_model * retained * loss.weight_scale)
    # For noise that no residual shows, the model stands in; for a whole cluster's, nothing does.
    stand_in = by_model * pearson if cov_spec.clusters is None else np.nan
    variances = np.where(is_seen, variances, np.maximum(variances, stand_in))
    df = np.clip(np.where(is_seen, df, residual_df), 1.0, residual_df)
    return Corrections(shifts / retained, variances, df, influence, is_settled, is_seen, is_near)
