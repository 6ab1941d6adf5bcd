"""Least squares."""

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Loss


class SquaredLoss(Loss):
    """r^2 / 2."""

    quadratic = True
    estimates_dispersion = True
    shifts_with_eta = True
    can_separate = False

    def initial_eta(self) -> float:
        return float(self.weights @ (self.y if self.offset is None else self.y - self.offset))

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        slope = eta - self.y
        return 0.5 * slope * slope, slope

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        ones = np.ones_like(eta)
        return ones, ones
