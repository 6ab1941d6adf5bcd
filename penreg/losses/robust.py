"""Losses of the residuals, among them the robust ones s^2 * rho(r / s) at a fixed scale s."""

from collections.abc import Callable

import numpy as np
from statsmodels.robust.norms import RobustNorm

from penreg._typing import Array
from penreg.losses.base import Loss


class SmoothedL1:
    """Fan and Li's L1 loss, with the score z / (a + |z|); it has the methods of a statsmodels norm."""

    def __init__(self, a: float = 0.1) -> None:
        self.a = a

    def rho(self, z: Array) -> Array:
        return np.abs(z) - self.a * np.log1p(np.abs(z) / self.a)

    def psi(self, z: Array) -> Array:
        return z * self.weights(z)

    def psi_deriv(self, z: Array) -> Array:
        return self.a * self.weights(z) ** 2

    def weights(self, z: Array) -> Array:
        return 1 / (self.a + np.abs(z))


class ResidualLoss(Loss):
    """A function of y - eta, with no model for the errors: its expectations are means over the rows."""

    shifts_with_eta = estimates_dispersion = True
    can_separate = False

    def initial_eta(self) -> float:
        return float(np.median(self.y if self.offset is None else self.y - self.offset))

    def information(self, eta: Array) -> Array:
        return self.curvature(eta, "true").sum() * self.weights

    def pearson_sums(self, eta: Array) -> Array:
        slope, bend = self.row_loss(self.with_offset(eta))[1], self.row_curvature(self.with_offset(eta))[0]
        return np.array([slope**2, bend, bend**2]) @ self.weights

    def pearson_from(self, sums: Array, n_params: float) -> float:
        """The factor that makes the model-based covariance Huber's H1, as in statsmodels' RLM."""
        slope_squares, mean_bend, bend_squares = sums
        inflation = 1 + n_params / self.nobs * (bend_squares / mean_bend**2 - 1)
        mean_square = self.per_residual_df(self.total * slope_squares, n_params)
        return float(inflation**2 * mean_square / mean_bend)


class RobustLoss(ResidualLoss):
    """s^2 * rho(r / s) for a statsmodels norm."""

    estimates_dispersion, is_robust = False, True
    scale: float

    def __init__(self, norm: RobustNorm, scale: float, y: Array, **rows: Array | None) -> None:
        self.norm, self.scale = norm, scale
        self.convex = bool(np.all(norm.psi_deriv(np.linspace(-30, 30, 601)) >= 0))
        super().__init__(y, **rows)

    def _apply(self, function: Callable[[Array], Array], eta: Array) -> Array:
        # Some of statsmodels' norms take only vectors.
        return np.reshape(function(np.ravel(self.y - eta) / self.scale), eta.shape).astype(float, copy=False)

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        return self.scale**2 * self._apply(self.norm.rho, eta), -self.scale * self._apply(self.norm.psi, eta)

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        return self._apply(self.norm.psi_deriv, eta), self._apply(self.norm.weights, eta)

    def misfit(self, value: Array) -> Array:
        return self.deviance(value) / self.likelihood_scale(0.0)

    def likelihood_scale(self, value: float) -> float:
        return self.scale**2 * self.weight_scale
