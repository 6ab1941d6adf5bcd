"""Finding the coefficients that have no finite estimate."""

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.objective.matrix import Matrix


def diverging_columns(X: Matrix, loss: Loss, coef: Array, columns: Array, typical_curvature: float) -> Array:
    """The columns, strongest first, in a direction along which the loss never rises again.

    A solver stops on such a ray once the curvature has all but vanished. So take the part of `coef`
    in the nearly flat directions and go much further: at a true minimum the loss would rise.
    """
    none = np.zeros(0, dtype=int)
    eta = X.times(coef)
    if len(columns) == 0:
        return none
    if loss.has_row_terms and (loss.curvature(eta) / loss.weights).min() > 1e-3 * typical_curvature:
        return none
    gram = X.gram(loss.weights, columns)
    sd = np.sqrt(gram.diagonal())
    spread, axes = np.linalg.eigh(gram / np.outer(sd, sd))
    whiten = axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12]) / sd[:, None]
    curvature, turn = np.linalg.eigh(whiten.T @ loss.hessian(X, eta, "expected", columns) @ whiten)
    value = loss.evaluate(eta)[0]
    for flatness in (1e-2, 1e-4, 1e-6):
        flat = whiten @ turn[:, curvature < flatness * typical_curvature]
        ray = np.zeros(X.p)
        ray[columns] = flat @ (flat.T @ (gram @ coef[columns]))
        shift = X.times(ray)
        reach = np.abs(shift).max()
        if reach < 1:
            continue
        # A partial likelihood overflows far out, and a ray is only known approximately.
        further = loss.evaluate(eta + min(3.0, 100 / reach) * shift)[0]
        if further <= value + 1e-6 * typical_curvature or (reach > 200 and not np.isfinite(further)):
            strength = np.abs(ray[columns]) * sd
            order = np.argsort(-strength)
            return columns[order[strength[order] > 0.02 * strength.max()]]
    return none
