"""The check loss of quantile regression, and a smoothed form of it."""

import numpy as np
from scipy.special import ndtr, ndtri

from penreg._typing import Array
from penreg.losses.robust import ResidualLoss

# A residual is zero within this share of the scale, plus the rounding of the fitted values.
_TIE, _ROUNDING = 1e-9, 1e-13
# Of the scale. Ties, or a fit that interpolates, can leave the residuals no spread to take a density from.
_LEAST_SPREAD = 0.05
_LEAST_BEYOND = 0.25  # of the rows on one side of the fit; the most extreme ones say little about its middle
_FURTHEST = 30.0  # bandwidths; beyond it the kernel would underflow


def normal_density(z: Array | float) -> Array:
    return np.exp(-0.5 * np.square(z)) / np.sqrt(2 * np.pi)


def hall_sheather(q: float, nobs: float) -> float:
    """Hall and Sheather's (1988) bandwidth: the share of the rows, on each side, that give the density."""
    z = ndtri(q)
    return float((1.5 * (ndtri(0.975) * normal_density(z)) ** 2 / (2 * z**2 + 1) / nobs) ** (1 / 3))


class QuantileLoss(ResidualLoss):
    """r (q - [r < 0]) for the residual r.

    It has no second derivative. Its curvature is that of its expectation, the density of the residuals at
    zero, which is estimated. `scale` is a robust spread of the errors.
    """

    scale: float

    def __init__(self, q: float, scale: float, y: Array, **rows: Array | None) -> None:
        self.q, self.scale = q, scale
        super().__init__(y, **rows)

    def quantiles(self, values: Array, shares: Array) -> Array:
        """Interpolated as NumPy's and R's are by default, with weights that act as repeated rows."""
        order = np.argsort(values)
        ends, places = np.cumsum(self.weights[order]) * self.nobs, shares * max(self.nobs - 1, 0.0)
        below, above = (
            values[order[np.minimum(np.searchsorted(ends, np.floor(places) + step), len(ends) - 1)]]
            for step in (0.5, 1.5)
        )
        return below + (above - below) * (places - np.floor(places))

    def initial_eta(self) -> float:
        return float(self.quantiles(self.net_y, np.array([self.q]))[0])

    def sides(self, eta: Array) -> Array:
        """The sign of each residual, which is 0 for a row on the fit; `eta` includes the offset."""
        residuals = self.y - eta
        tolerance = _TIE * self.scale + _ROUNDING * np.abs(eta).mean(axis=-1, keepdims=True)
        return np.sign(residuals) * (np.abs(residuals) > tolerance)

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        """A row on the fit gets the middle of its range of slopes."""
        residuals = self.y - eta
        return residuals * (self.q - (residuals < 0)), 0.5 - self.q - 0.5 * self.sides(eta)

    def _sparsity(self, eta: Array) -> float:
        """One over the density of the residuals at zero: Siddiqui's difference quotient of their quantiles.

        The window starts beyond the rows on the fit. A fit gathers as many of those as it has coefficients,
        and in a tail they would be much of the density. The quotient is taken against normal quantiles, since
        against the shares themselves it would be too large in a tail.
        """
        sides = self.sides(eta)
        tails = np.array([self.weights @ (sides < 0), self.weights @ (sides > 0)])
        beyond = np.maximum(tails - hall_sheather(self.q, self.nobs), _LEAST_BEYOND * tails)
        if not tails.any():
            return self.scale
        lower, upper = self.quantiles(self.y - eta, np.array([beyond[0], 1 - beyond[1]]))
        inner, outer = ndtri(np.clip([tails, beyond], 0.1 / (self.nobs + 1), 1 - 0.1 / (self.nobs + 1)))
        spread = max((upper - lower) / max((inner - outer).sum(), 1e-3), _LEAST_SPREAD * self.scale)
        return float(spread / normal_density(ndtri(self.q)))

    def _densities(self, eta: Array) -> Array:
        """Powell's kernel shares the mean density out among the rows. By itself it would flatten a peak."""
        sparsity = self._sparsity(eta)
        bandwidth = 2 * hall_sheather(self.q, self.nobs) * sparsity
        kernel = normal_density(np.minimum(np.abs(self.y - eta) / bandwidth, _FURTHEST))
        return kernel / (self.weights @ kernel * sparsity)

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        densities = np.apply_along_axis(self._densities, -1, eta)
        return densities, densities

    def pearson(self, eta: Array, n_params: float) -> float:
        """q (1 - q) over the mean density: the factor in the covariance under identical errors."""
        return self.q * (1 - self.q) * self.weight_scale / float(self.curvature(eta).sum())

    # The likelihood is the asymmetric Laplace's, whose scale is estimated by the mean loss.

    def likelihood_scale(self, value: float) -> float:
        return value * self.weight_scale

    def misfit(self, value: Array) -> Array:
        return 2 * self.nobs * np.log(np.maximum(value, 1e-300))

    def apparent_error(self, value: Array) -> Array:
        """A power of the loss, such that GCV charges for a column what it adds to the loss of new rows.

        Under normal errors that is k / n of the loss, where k is 1.6 at the median and 2.9 at q = 0.9. With
        k = 1, as in Yuan's (2006) GACV, fits of a tail kept several times too many columns.
        """
        return value ** (2 * normal_density(ndtri(self.q)) ** 2 / (self.q * (1 - self.q)))

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        constant = self.nobs * (np.log(self.q * (1 - self.q)) - 1)
        by_weights = self.freq @ np.log(self.var_weights / self.weight_scale)
        return float(constant + by_weights) + super().log_likelihood(eta, n_params)


class SmoothedQuantileLoss(ResidualLoss):
    """The check loss convolved with a kernel (Fernandes, Guerre and Horta, 2021), so it has two derivatives.

    The kernel, (3 - z^2) phi(z) / 2, is of the fourth order. A normal one of the same width would move an
    upper quantile by several standard errors. The price is a loss that is not quite convex.
    """

    convex = False
    _row_arrays = (*ResidualLoss._row_arrays, "densities")

    def __init__(self, exact: QuantileLoss, width: float, densities: Array) -> None:
        self.q, self.width, self.densities = exact.q, width, densities
        super().__init__(exact.y, **exact.row_arguments)

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        z = (self.y - eta) / self.width
        score, half = self.q - ndtr(-z), normal_density(z) / 2
        return self.width * (z * score + half), -score - z * half

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        z = (self.y - eta) / self.width
        return (3 - z**2) * normal_density(z) / (2 * self.width), 1 / (self.width * (1 + np.abs(z)))

    def information(self, eta: Array) -> Array:
        """The same at every fit. A search that raised it by overfitting would find ever more to add."""
        return self.densities * self.weights

    def pearson(self, eta: Array, n_params: float) -> float:
        squares = float(self.total * self.weights @ self.row_loss(self.with_offset(eta))[1] ** 2)
        return self.per_residual_df(squares, n_params) / float(self.information(eta).sum())
