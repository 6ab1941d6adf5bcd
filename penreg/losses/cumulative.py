"""The distributions behind the links of a cumulative model, and the probability of an interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.losses.glm import softplus

_LARGEST_EXPONENT = 300


class Interval(NamedTuple):
    """Minus log(F(upper) - F(lower)), with its derivatives in the two ends, which may be infinite."""

    value: Array
    by_upper: Array
    by_lower: Array
    upper_bend: Array
    lower_bend: Array
    cross_bend: Array

    @property
    def in_shift(self) -> Array:
        """The second derivatives in a shift of both ends downwards: with itself, and with each end."""
        with_upper, with_lower = -self.upper_bend - self.cross_bend, -self.lower_bend - self.cross_bend
        return np.array([np.maximum(-with_upper - with_lower, 0.0), with_upper, with_lower])


Function = Callable[[Array], Array]


class Distribution:
    def __init__(
        self, log_below: Function, log_above: Function, log_density: Function, log_density_slope: Function,
        quantile: Function,
    ) -> None:  # fmt: skip
        self.log_below, self.log_above, self.quantile = log_below, log_above, quantile
        self._log_density, self._log_density_slope = log_density, log_density_slope

    def log_probability(self, upper: Array, lower: Array) -> Array:
        """From the nearer tail, in which the difference keeps its digits."""
        is_low, outer, inner = upper < -lower, np.empty(upper.shape), np.empty(upper.shape)
        outer[is_low], inner[is_low] = self.log_below(upper[is_low]), self.log_below(lower[is_low])
        outer[~is_low], inner[~is_low] = self.log_above(lower[~is_low]), self.log_above(upper[~is_low])
        return outer + np.log(-np.expm1(inner - outer))

    def density(self, end: Array, log_divisor: Array | float = 0.0) -> tuple[Array, Array]:
        """Over a divisor, and its derivative."""
        is_finite = np.isfinite(end)
        end = np.where(is_finite, end, 0.0)
        ratio = np.exp(np.where(is_finite, self._log_density(end) - log_divisor, -np.inf))
        return ratio, ratio * self._log_density_slope(end)

    def interval(self, upper: Array, lower: Array) -> Interval:
        log_p = self.log_probability(upper, lower)
        (top, top_slope), (bottom, bottom_slope) = self.density(upper, log_p), self.density(lower, log_p)
        return Interval(-log_p, -top, bottom, top**2 - top_slope, bottom**2 + bottom_slope, -top * bottom)


class _Logistic(Distribution):
    def interval(self, upper: Array, lower: Array) -> Interval:
        """Here the probability is a product, F(upper) (1 - F(lower)) (1 - exp(lower - upper))."""
        (top, above, top_bend), (bottom, below, bottom_bend) = _logistic_tail(-upper), _logistic_tail(lower)
        gap = np.minimum(upper - lower, _LARGEST_EXPONENT)
        narrowness = 1 / np.expm1(gap) * (gap < _LARGEST_EXPONENT)
        value, shared = top + bottom + np.log1p(narrowness), narrowness * (1 + narrowness)
        value[gap <= 0] = np.inf
        return Interval(
            value, -above - narrowness, below + narrowness, top_bend + shared, bottom_bend + shared, -shared
        )


def _logistic_tail(x: Array) -> tuple[Array, Array, Array]:
    """log(1 + exp(x)) and its two derivatives, from one exponential: this is most of a fit's time."""
    capped = np.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    odds = np.exp(capped)
    rest = 1 / (1 + odds)
    share = odds * rest
    return np.log1p(odds) + np.maximum(x - capped, 0.0), share, share * rest


def _hazard(x: Array) -> Array:
    return np.where(x == np.inf, np.inf, np.exp(np.minimum(x, _LARGEST_EXPONENT)))


def _log_failed(x: Array) -> Array:
    return np.where(x < -40, x, np.log(-np.expm1(-_hazard(x))))


LINKS = {
    "logit": _Logistic(
        special.log_expit, lambda x: special.log_expit(-x), lambda x: -softplus(x) - softplus(-x),
        lambda x: -np.tanh(x / 2), special.logit,
    ),
    "probit": Distribution(
        special.log_ndtr, lambda x: special.log_ndtr(-x), lambda x: -(x**2 + np.log(2 * np.pi)) / 2,
        np.negative, special.ndtri,
    ),
    "cloglog": Distribution(
        _log_failed, lambda x: -_hazard(x), lambda x: x - _hazard(x), lambda x: 1 - _hazard(x),
        lambda share: np.log(-np.log1p(-share)),
    ),
    "loglog": Distribution(
        lambda x: -_hazard(-x), lambda x: _log_failed(-x), lambda x: -x - _hazard(-x),
        lambda x: _hazard(-x) - 1, lambda share: -np.log(-np.log(share)),
    ),
}  # fmt: skip
