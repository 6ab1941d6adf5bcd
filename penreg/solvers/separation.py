"""Finding the coefficients that have no finite estimate."""

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Objective

# Curvatures, as shares of the typical one. A separated row's tends to 0, and a solver may stop at any stage.
_NO_ROW_IS_SEPARATED, _FLATNESSES = 1e-3, (1e-2, 1e-4, 1e-6)
# How far a ray is followed: so many times its length, but no more than this in eta, where risks overflow.
_FURTHEST_MULTIPLE, _FURTHEST_ETA = 3.0, 100
_LEAST_STRENGTH = 0.02  # of the strongest column's part in the ray; a ray is only known approximately


def diverging_columns(objective: Objective, coef: Array, columns: Array, typical_curvature: float) -> Array:
    """The columns, strongest first, in a direction along which the loss never rises again.

    A solver stops on such a ray once the curvature has all but vanished. So take the part of `coef`
    in the nearly flat directions and go much further: at a true minimum the loss would rise.
    """
    none = np.zeros(0, dtype=int)
    if len(columns) == 0 or objective.least_curvature(coef) > _NO_ROW_IS_SEPARATED * typical_curvature:
        return none
    gram = objective.gram(columns)
    sd = np.sqrt(gram.diagonal())
    spread, axes = np.linalg.eigh(gram / np.outer(sd, sd))
    whiten = axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12]) / sd[:, None]
    curvature, turn = np.linalg.eigh(whiten.T @ objective.hessian(coef, "expected", columns) @ whiten)
    for flatness in _FLATNESSES:
        flat = whiten @ turn[:, curvature < flatness * typical_curvature]
        ray = np.zeros(objective.p)
        ray[columns] = flat @ (flat.T @ (gram @ coef[columns]))
        if (reach := objective.reach(ray)) < 1:
            continue
        multiple = min(_FURTHEST_MULTIPLE, _FURTHEST_ETA / reach)
        value, further = objective.values(np.array([coef, coef + multiple * ray]))
        overflows = reach > 2 * _FURTHEST_ETA and not np.isfinite(further)
        if further <= value + 1e-6 * typical_curvature or overflows:
            strength = np.abs(ray[columns]) * sd
            order = np.argsort(-strength)
            return columns[order[strength[order] > _LEAST_STRENGTH * strength.max()]]
    return none
