"""Half the unit deviance of a generalized linear model."""

import numpy as np
from scipy.special import expit, gammaln, xlogy
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from penreg._typing import Array
from penreg.losses.base import Loss

_KNOWN_DISPERSION = families.Binomial, families.Poisson, families.NegativeBinomial


def softplus(eta: Array) -> Array:
    return np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta)))


class FamilyLoss(Loss):
    """Any statsmodels family and link, by way of the mean. Subclasses work in eta directly."""

    def __init__(self, family: families.Family, y: Array, **rows: Array | None) -> None:
        self.family, self.link = family, family.link
        self.estimates_dispersion = not isinstance(family, _KNOWN_DISPERSION)
        super().__init__(y, **rows)

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        family = self.family
        mean = family.link.inverse(eta)
        variance = family.variance(mean)
        value = 0.5 * family.resid_dev(self.y, mean) ** 2
        inside = (mean > 0) | (type(family).__name__ == "Gaussian")
        return np.where(inside, value, np.inf), (mean - self.y) * family.link.inverse_deriv(eta) / variance

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        link, variance = self.family.link, self.family.variance
        mean = link.inverse(eta)
        rate, spread = link.inverse_deriv(eta), variance(mean)
        expected = rate**2 / spread
        spread_rate = np.reshape(variance.deriv(mean.ravel()), mean.shape)
        bend = np.reshape(link.inverse_deriv2(eta.ravel()), mean.shape)
        return expected + (mean - self.y) * (bend - expected * spread_rate) / spread, expected

    def edges(self) -> tuple[Array, Array, float] | None:
        link, is_binomial = self.family.link, isinstance(self.family, families.Binomial)
        rises = (
            isinstance(link, links.Power)
            and link.power > 0
            and not isinstance(self.family, families.Gaussian)
        )
        low, high = np.full(len(self.y), -np.inf), np.full(len(self.y), np.inf)
        if rises:
            low[self.y == 0] = 0.0
        if is_binomial and (rises or isinstance(link, links.Log | links.LogC)):
            high[self.y == (0 if isinstance(link, links.LogC) else 1)] = float(rises)
        if np.isinf(low).all() and np.isinf(high).all():
            return None
        mean = float(self.weights @ self.y)
        return (
            low,
            high,
            abs(float(link(np.array([min(mean, 1 - mean) if is_binomial and rises else mean]))[0])),
        )

    def dispersion_at(self, eta: Array, n_params: float) -> float:
        return self.pearson(eta, n_params) if self.estimates_dispersion else 1.0

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        y = self.y
        if isinstance(self.family, families.Poisson):
            return self._below(xlogy(y, y) - y - gammaln(y + 1), eta)
        with np.errstate(all="ignore"):
            return self.log_likelihood_given(eta, self.dispersion_at(eta, n_params))

    def log_likelihood_given(self, eta: Array, dispersion: float) -> float:
        mean = self.family.link.inverse(self.with_offset(eta))
        return float(self.family.loglike(self.y, mean, self.var_weights, self.freq, dispersion))

    def _below(self, saturated: Array, eta: Array) -> float:
        """The log-likelihood, from each row's in the saturated model; this never rounds a mean to 0."""
        return float(self.total * self.weights @ saturated - self.total * self.evaluate(eta)[0])


class LogLinkLoss(FamilyLoss):
    """Variance mu^power with the log link: Poisson (1), Tweedie, Gamma (2), inverse Gaussian (3)."""

    has_single_precision = True

    def __init__(self, power: float, family: families.Family, y: Array, **rows: Array | None) -> None:
        self.power = power
        super().__init__(family, y, **rows)

    def _prepare(self) -> None:
        super()._prepare()
        y, power = self.y, self.power
        if power == 1:
            self._saturated = y - xlogy(y, y)
        elif power == 2:
            self._saturated = 1 + np.log(y)
        else:
            self._saturated = -(y ** (2 - power)) / ((1 - power) * (2 - power))

    def initial_eta(self) -> float:
        if self.offset is None:
            return super().initial_eta()
        top = self.offset.max()
        return float(np.log(self.weights @ self.y / (self.weights @ np.exp(self.offset - top))) - top)

    def _parts(self, eta: Array) -> tuple[Array, Array]:
        """mu^(2 - power) and y * mu^(1 - power)."""
        if self.power == 1:
            return np.exp(eta), self.y
        return np.exp((2 - self.power) * eta), self.y * np.exp((1 - self.power) * eta)

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        power = self.power
        rising, falling = self._parts(eta)
        if power == 1:
            value = rising - falling * eta
        elif power == 2:
            value = eta + falling
        else:
            value = rising / (2 - power) - falling / (1 - power)
        return value - self._saturated, rising - falling

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        rising, falling = self._parts(eta)
        if self.power == 1:
            return rising, rising
        return (2 - self.power) * rising - (1 - self.power) * falling, rising

    def log_information_derivatives(self, eta: Array) -> tuple[Array, Array]:
        return np.full_like(eta, 2 - self.power), np.zeros_like(eta)


class NegativeBinomialLoss(FamilyLoss):
    """Variance mu + alpha * mu^2 with the log link."""

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        y, alpha = self.y, self.family.alpha
        count, odds = y + 1 / alpha, eta + np.log(alpha)
        value = xlogy(y, y) - y * eta + count * (softplus(odds) - np.log1p(alpha * y))
        return value, count * expit(odds) - y

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        alpha = self.family.alpha
        share = expit(eta + np.log(alpha))
        return (self.y + 1 / alpha) * share * (1 - share), share / alpha
