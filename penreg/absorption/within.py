"""A linear model net of its fixed effects.

For any coefficients, the net response less the net columns is the residual with the best effects (Frisch,
Waugh and Lovell). So a solver sees plain least squares, and only counts and leverages need to know more.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from penreg._runs import runs
from penreg._typing import Array, DesignMatrix
from penreg.absorption.effects import WORK_CELLS, FixedEffects
from penreg.absorption.net_matrix import NetMatrix, refuse_if_too_large
from penreg.losses.base import Likelihood, Loss
from penreg.losses.squared import SquaredLoss
from penreg.storage.kinds import storage_of

MOST_EXPANDED_CELLS = 2**26  # half a gigabyte; up to here a dense copy of sparse columns is worth its speed
# With less of its standard deviation left, a column is absorbed: the limit at which any column counts as a
# combination of others. A response is absorbed only where no more than the projection's error is left.
_LEAST_LEFT, _LEAST_LEFT_OF_RESPONSE = 1e-6, 1e-11
_ROUNDING = 4 * np.finfo(float).eps  # of the mean; a sum of a few terms is no more exact


class WithinLoss(SquaredLoss):
    """Of a net response, for net columns."""

    effects: FixedEffects | None = None

    def take(self, rows: Array, freq: Array | None = None) -> Self:
        """They stay net of the effects fitted to all rows, and bear their share of the degrees of freedom."""
        part = super().take(rows, freq)
        part.effects, part.absorbed_df = None, self.absorbed_df * len(rows) // len(self.y)
        return part


def effects_of(likelihood: Likelihood) -> FixedEffects | None:
    return likelihood.effects if isinstance(likelihood, WithinLoss) else None


def absorbed_leverages(likelihood: Likelihood) -> Array | float:
    """What the effects add to each row's leverage."""
    return 0.0 if (effects := effects_of(likelihood)) is None else effects.leverages


def share_left(likelihood: Likelihood) -> float:
    """How much of a typical row's noise the effects leave in its residual."""
    return 1.0 if (effects := effects_of(likelihood)) is None else effects.share_left


class Within(NamedTuple):
    X: DesignMatrix
    loss: Loss
    is_absorbed: Array  # marks the columns of which nothing is left; they are exactly 0


def _projected(effects: FixedEffects, values: Array, least_left: float) -> tuple[Array, Array, Array]:
    """The net columns, their effects, and which of them are absorbed."""
    weights = effects.weights
    centred = np.subtract(values, values[0], order="C")  # exact where the mean is large, as a mean is not
    centred -= (shift := weights @ centred)
    mean, sd = values[0] + shift, np.sqrt(np.einsum("ij,ij,i->j", centred, centred, weights))
    fitted = effects.fit(centred)
    centred -= effects.indicators @ fitted
    left = np.sqrt(np.einsum("ij,ij,i->j", centred, centred, weights))
    is_absorbed = left <= least_left * sd + _ROUNDING * np.abs(mean)
    centred[:, is_absorbed] = 0.0
    fitted[effects.span(0)] += mean
    return centred, fitted, is_absorbed


def net_columns(effects: FixedEffects, X: DesignMatrix) -> tuple[DesignMatrix, Array]:
    """Also which of them are absorbed."""
    (n, p), storage, levels = X.shape, storage_of(X), int(effects.starts[-1])
    is_expanded = storage.is_dense or n * p <= MOST_EXPANDED_CELLS or levels >= n
    if not storage.is_dense:
        refuse_if_too_large(n if is_expanded else levels, p)
    kept = np.empty((n, p), order="F") if is_expanded else np.empty((levels, p))
    is_absorbed, step = np.zeros(p, dtype=bool), max(1, WORK_CELLS // n)
    for some in runs(p, step):
        net, fitted, is_absorbed[some] = _projected(effects, storage_of(X[:, some]).dense(), _LEAST_LEFT)
        kept[:, some] = net if is_expanded else fitted * ~is_absorbed[some]
    if is_expanded:
        return kept, is_absorbed
    X = X @ sparse.diags_array(1.0 * ~is_absorbed, format="csc") if is_absorbed.any() else X
    return NetMatrix(X, effects.indicators, kept), is_absorbed


def within(effects: FixedEffects, X: DesignMatrix, loss: Loss, finer: FixedEffects | None = None) -> Within:
    """`finer` effects are taken out instead, though the degrees of freedom stay those of the `effects`."""
    y = _projected(finer or effects, loss.net_y[:, None], _LEAST_LEFT_OF_RESPONSE)[0][:, 0]
    net_loss = WithinLoss(y, loss.freq, loss.var_weights)
    net_loss.effects, net_loss.absorbed_df = effects, effects.rank
    X, is_absorbed = net_columns(finer or effects, X)
    return Within(X, net_loss, is_absorbed)


def fitted_effects(effects: FixedEffects, values: Array) -> Array:
    """(levels, k) for the columns `values` (n, k), whatever their means."""
    return _projected(effects, values, 0.0)[1]
