"""The negative binomial likelihood with its alpha estimated: the variance is mu + alpha mu^2.

A row's loss is measured from the Poisson fit that reproduces it, so losses under different alphas can be
compared. It is half the deviance at alpha, plus what alpha costs a fit that reproduces the row. Both are
written so that they stay exact as alpha falls to 0, and for huge counts.
"""

import numpy as np
from numpy.polynomial.polynomial import polyder
from scipy import special
from statsmodels.genmod import families

from penreg._typing import Array
from penreg.losses.base import Curvature, Loss
from penreg.losses.families import loss_of
from penreg.losses.profiled import ProfiledLoss, SecondOrder

_STIRLING = np.array([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_STIRLING_SERIES = np.array([np.pad(polyder(_STIRLING, order), (0, order)) for order in range(3)])
_LOG = np.array([(-1) ** power / (power + 2) for power in range(7)])
_LOG_SERIES = np.array([_LOG, np.append(polyder(_LOG), 0.0)])
_STIRLING_BELOW, _LOG_BELOW = 0.06, 5e-3  # where the series are the more exact
_FIRST_ALPHA, _LARGEST_ALPHA, _MOST_STEPS = 0.5, 1e12, 60
_ROUGH_STEP, _LAST_STEP = 0.1, 1e-6  # the error after such a step is about its square
_LARGEST_ETA = 300


def _summed(series: Array, x: Array) -> Array:
    """Each row of `series` holds the coefficients of a polynomial."""
    return (series @ np.vander(x.ravel(), series.shape[1], increasing=True).T).reshape(len(series), *x.shape)


def _stirling_rest(u: Array) -> Array:
    """log Gamma(1 / u) less Stirling's formula, and two derivatives in u."""
    terms = _summed(_STIRLING_SERIES, np.minimum(u, _STIRLING_BELOW))
    x = 1 / u[is_far := u > _STIRLING_BELOW]
    first, second = special.digamma(x) - np.log(x) + 0.5 / x, special.zeta(2, x) - 1 / x - 0.5 / x**2
    value = special.gammaln(x) - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
    terms[:, is_far] = value, -first * x**2, (2 * first + second * x) * x**3
    return terms


def _log_rest(w: Array) -> tuple[Array, Array]:
    """(w - log(1 + w)) / w^2, and its derivative."""
    value = (w - np.log1p(w)) / (w * w)
    slope = (1 / (1 + w) - 2 * value) / w
    near = w[is_near := np.abs(w) < _LOG_BELOW]
    value[is_near], slope[is_near] = _summed(_LOG_SERIES, near)
    return value, slope


def _mean(eta: Array) -> Array:
    return np.exp(np.clip(eta, -_LARGEST_ETA, _LARGEST_ETA))


class ProfiledNegativeBinomialLoss(ProfiledLoss):
    """The one nuisance parameter is alpha."""

    link, nuisance_df = families.links.Log(), 1
    convex = False

    def _prepare(self) -> None:
        super()._prepare()
        self._counts, self._count_of_row = np.unique(self.y, return_inverse=True)
        self._count_weights = np.bincount(self._count_of_row, self.weights)

    def initial_eta(self) -> float:
        return self.at_alpha(0.0).initial_eta()

    def at_alpha(self, alpha: float) -> Loss:
        """The generalized linear model's loss, with alpha known."""
        family = families.NegativeBinomial(alpha=alpha) if alpha > 0 else families.Poisson()
        return loss_of(family, self.y, self.row_arguments)

    def fixed_at(self, eta: Array) -> Loss:
        return self.at_alpha(float(self.settled(eta).nuisance[0]))

    def _cost(self, alpha: Array) -> tuple[Array, Array, Array]:
        """What alpha costs each distinct count at its own mean, with two derivatives."""
        y = self._counts
        share = 1 / (1 + alpha * y)
        at_y, at_zero = _stirling_rest(alpha * share), _stirling_rest(alpha)
        return (
            0.5 * np.log1p(alpha * y) - at_y[0] + at_zero[0],
            0.5 * y * share - at_y[1] * share**2 + at_zero[1],
            (2 * y * at_y[1] - at_y[2] * share) * share**3 - 0.5 * (y * share) ** 2 + at_zero[2],
        )

    def _gain(self, mean: Array, alpha: Array) -> tuple[Array, Array]:
        """How fast each row's half deviance falls with alpha, and the derivative of that."""
        share = 1 / (1 + alpha * mean)
        residual = (self.y - mean) * share
        (rest, rest_slope), squares = _log_rest(alpha * residual), residual * residual
        return squares * rest, squares * share * (rest_slope * residual - 2 * mean * rest)

    def _balance(self, mean: Array, alpha: Array) -> tuple[Array, Array]:
        """log(cost / gain) of a larger alpha, and its derivative. Unlike the score, it is nearly straight."""
        cost, cost_slope = (each @ self._count_weights for each in self._cost(alpha)[1:])
        gain, gain_slope = (each @ self.weights for each in self._gain(mean, alpha))
        return np.log(cost / gain), cost_slope / cost - gain_slope / gain

    def best_nuisance(self, eta: Array, roughly: bool = False) -> Array:
        """By Newton's method in log(1 + alpha * the mean count), within a bracket."""
        mean, typical = _mean(np.atleast_2d(eta)), max(float(self.weights @ self.y), 1e-300)
        place = np.full(len(mean), np.log1p(_FIRST_ALPHA * typical))
        low, high = np.full(len(mean), -1.0), np.full(len(mean), np.log1p(_LARGEST_ALPHA * typical))
        fits = np.arange(len(mean))
        for _ in range(_MOST_STEPS):
            here = place[fits]
            balance, slope = self._balance(mean[fits], np.expm1(here)[:, None] / typical)
            low[fits], high[fits] = np.where(balance < 0, [here, high[fits]], [low[fits], here])
            step = np.where(slope > 0, -balance / slope * typical * np.exp(-here), -np.sign(balance))
            ahead = np.maximum(here + np.clip(step, -4.0, 4.0), 0.0)
            is_inside = (ahead >= low[fits]) & (ahead <= high[fits])
            place[fits] = np.where(is_inside, ahead, np.maximum((low[fits] + high[fits]) / 2, 0.0))
            if not len(fits := fits[np.abs(place[fits] - here) > (_ROUGH_STEP if roughly else _LAST_STEP)]):
                break
        alpha = np.expm1(place)[:, None] / typical
        # A few large counts that are fitted closely can make a second minimum at 0.
        is_rival = ((self.y - (self.y - mean) ** 2) @ self.weights >= 0) & (place > 0)
        if is_rival.any():
            eta_of_rivals = np.atleast_2d(eta)[is_rival]
            inside, at_zero = (self.row_terms(eta_of_rivals, each * alpha[is_rival])[0] for each in (1, 0))
            alpha[is_rival] *= (inside @ self.weights < at_zero @ self.weights)[:, None]
        return alpha.reshape(*eta.shape[:-1], 1)

    def row_terms(self, eta: Array, nuisance: Array) -> tuple[Array, Array]:
        y, mean, alpha = self.y, _mean(eta), nuisance
        residual = (y - mean) / (1 + alpha * mean)
        w = alpha * residual
        value = special.xlog1py(y, (y - mean) / (mean * (1 + alpha * y)))
        value -= residual * np.where(w == 0, 1.0, np.log1p(w) / w)
        return value + self._cost(alpha)[0][..., self._count_of_row], -residual

    def second_order(self, eta: Array, nuisance: Array) -> SecondOrder:
        mean, alpha = _mean(eta), nuisance
        share = 1 / (1 + alpha * mean)
        weighted = self.weights * mean * share**2
        own = self._cost(alpha)[2] @ self._count_weights - self._gain(mean, alpha)[1] @ self.weights
        # At the Poisson limit, alpha no longer follows the fit.
        own = own[..., None] * (alpha > 0)
        return SecondOrder(
            weighted * (1 + alpha * self.y), (weighted * (self.y - mean))[..., None, :], own[..., None]
        )

    def nuisance_scores(self, eta: Array, nuisance: Array) -> Array:
        slope = self._cost(nuisance)[1][self._count_of_row] - self._gain(_mean(eta), nuisance)[0]
        return (self.weights * slope)[None]

    def curvature(self, eta: Array, kind: Curvature = "working") -> Array:
        if kind != "expected":
            return super().curvature(eta, kind)
        at = self.settled(eta)
        return self.weights / (1 / _mean(at.eta) + at.nuisance)

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        y = self._counts
        saturated = -0.5 * np.log(2 * np.pi * y[y > 0]) - _stirling_rest(1 / y[y > 0])[0]
        return super().log_likelihood(eta, n_params) + self.total * float(
            self._count_weights[y > 0] @ saturated
        )
