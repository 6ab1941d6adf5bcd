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

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        """The Gaussian one, with the variance at its maximum likelihood estimate."""
        constant = self.nobs * np.log(2 * np.pi * np.e) - self.freq @ np.log(self.var_weights)
        return super().log_likelihood(eta, n_params) - 0.5 * float(constant)
