"""The calibration slope and intercept: the model again, with the linear predictor as its one column."""

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.multinomial import MultinomialLoss, softmax
from penreg.losses.quantile import QuantileLoss
from penreg.objective.matrix import Matrix
from penreg.objective.quantile import QuantileObjective
from penreg.objective.rows import RowObjective
from penreg.scoring.measure import UNDEFINED, Measure
from penreg.solvers import linalg
from penreg.solvers.newton import newton
from penreg.solvers.separation import diverging_columns

_CONSTANT = 1e-12  # of eta's size; with no more spread, the model is empty
_MOST_STEPS, _LAST_GAIN, _FLAT = 100, 1e-16, 1e-6


def slope_and_intercept(loss: Loss, eta: Array) -> tuple[Measure, Measure]:
    """Any offset stays one. Neither exists for a constant `eta`, or for one that separates the outcome."""
    mean = eta @ loss.weights
    centred = (eta.T - mean).T
    sd = np.sqrt(np.sum(centred**2 @ loss.weights))
    if not sd > _CONSTANT * np.abs(eta).max() or loss.event_count() == 0:
        return UNDEFINED, UNDEFINED
    if isinstance(loss, MultinomialLoss):
        slope = _common_slope(loss, centred / sd)
        return Measure(slope.value / sd, slope.influence / sd), UNDEFINED
    columns = 1 if loss.has_baseline else 2
    X = Matrix(np.column_stack([centred / sd, np.ones(len(eta))])[:, :columns])
    objective = (QuantileObjective if isinstance(loss, QuantileLoss) else RowObjective)(X, loss)
    starts = np.array([[0.0, np.nan_to_num(loss.initial_eta())], [sd, mean]])[:, :columns]
    values = np.nan_to_num(objective.values(starts), nan=np.inf)
    fit = newton(objective, starts[values.argmin()], precision=1e-16)
    if not np.isfinite(fit.value) or (
        loss.can_separate
        and len(
            diverging_columns(objective, fit.coef, np.arange(columns), objective.mean_curvature(starts[0]))
        )
    ):
        return UNDEFINED, UNDEFINED
    back = np.array([[1 / sd, -mean / sd], [0.0, 1.0]])[:columns]
    influence = (
        -objective.scores(fit, is_centred=True) @ linalg.inverse(objective.hessian(fit, "true")) @ back
    )
    slope, intercept = map(Measure, (fit.coef @ back).tolist(), influence.T)
    return slope, UNDEFINED if loss.has_baseline else intercept


def _common_slope(loss: MultinomialLoss, eta: Array) -> Measure:
    """The b of softmax(a_k + b eta_k), over the classes that occur; by Newton's steps from b = 0."""
    present, own = np.unique(loss.y.astype(int), return_inverse=True)
    eta, weights, is_own = eta[present], loss.weights, own == np.arange(len(present))[:, None]

    def at(coefs: Array) -> tuple[float, Array]:
        linear = coefs[:-1, None] + coefs[-1] * eta
        shares, log_total = softmax(linear)
        return float(weights @ (log_total - linear[own, np.arange(len(own))])), shares

    coefs = np.append(np.log(is_own @ weights), 0.0)
    value, shares = at(coefs)
    for _ in range(_MOST_STEPS):
        apart = eta - (shares * eta).sum(axis=0)
        scores = np.vstack([shares - is_own, -(apart * is_own).sum(axis=0)]) * weights
        hessian = np.diag(np.append(shares @ weights, np.sum(shares * apart**2 @ weights)))
        hessian[:-1, :-1] -= (shares * weights) @ shares.T
        hessian[-1, :-1] = hessian[:-1, -1] = shares * apart @ weights
        bread = linalg.pseudo_inverse(hessian)
        step = -bread @ scores.sum(axis=1)
        if not -step @ scores.sum(axis=1) > _LAST_GAIN:
            is_separated = hessian[-1, -1] < _FLAT
            return UNDEFINED if is_separated else Measure(float(coefs[-1]), -bread[-1] @ scores)
        while (trial := at(coefs + step))[0] > value + 1e-14:
            step /= 2
        coefs, (value, shares) = coefs + step, trial
    return UNDEFINED
