"""Test coefficient shrinkage (Ghosh, Nobel, Zou and Wright, 2014)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri

from penreg._messages import flag, number
from penreg._typing import Array
from penreg.penalties.base import Lam, Needs, Penalty, sizes

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def tcs_terms(mu: Array, lam: Lam) -> tuple[Array, Array, Array]:
    """log P(|Z| > lam) for Z ~ N(mu, 1), with its first two derivatives in mu."""
    value = np.logaddexp(log_ndtr(-lam - mu), log_ndtr(mu - lam))
    upper = np.exp(-((lam - mu) ** 2) / 2 - _LOG_ROOT_TWO_PI - value)
    lower = np.exp(-((lam + mu) ** 2) / 2 - _LOG_ROOT_TWO_PI - value)
    slope = upper - lower
    return value, slope, (lam - mu) * upper + (lam + mu) * lower - slope**2


def conditional_mle(size: Array, lam: Lam) -> Array:
    """The root of mu + p'(mu) = size in [0, size]; the left side rises, so bisection is safe."""
    high = size + np.zeros_like(lam)
    low = np.zeros_like(high)
    for _ in range(55):
        middle = (low + high) / 2
        beyond = middle + tcs_terms(middle, lam)[1] > size
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return high


class TCS(Penalty):
    """p(mu) = log(Phi(-lam - mu) + Phi(-lam + mu)), mu a coefficient over its standard error.

    `lam` is a critical value of z. With `threshold=True` a coefficient whose |z| is at most
    `lam` is dropped; otherwise it is only shrunk.
    """

    _name = "tcs"

    def __init__(self, threshold: bool = False) -> None:
        self.thresholded = flag("threshold", threshold)

    def _needs(self) -> Needs:
        return Needs(
            self.thresholded, has_group_form=False, shares_among_copies=True, lam_is_critical_value=True
        )

    def _settings(self) -> dict[str, Any]:
        return {"threshold": self.thresholded}

    def value(self, theta: ArrayLike, lam: Lam) -> Array:
        """The log of the power of the test |z| > lam at the mean theta."""
        return tcs_terms(sizes(theta), lam)[0]

    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        """p'(|theta|; lam)."""
        return tcs_terms(sizes(theta), lam)[1]

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
        """The conditional maximum likelihood estimate of the mean of z, given |z| > lam."""
        size = sizes(z)
        estimate = np.sign(z) * conditional_mle(size, lam)
        return (np.where(size <= lam, 0.0, estimate) if self.thresholded else estimate)[()]


def winners_curse(z: Any, lam: float | None = None, *, alpha: float | None = None) -> Any:
    """The mean of a z statistic, corrected for having been reported because it was significant.

    Give the critical value `lam` or the two-sided level `alpha`. A statistic that misses it
    gives 0. Multiply by the standard error for the corrected effect.
    """
    if (lam is None) == (alpha is None):
        raise ValueError("Give exactly one of lam (the critical value) and alpha (the two-sided level).")
    if lam is None:
        lam = -ndtri(number("alpha", alpha, 0, 1) / 2)
    values = np.asarray(z, dtype=float)
    if np.isinf(values).any():
        raise ValueError("z holds an infinite value; remove it or replace it by NaN.")
    with np.errstate(invalid="ignore"):
        corrected = TCS(threshold=True).threshold(values, number("lam", lam, 0, closed=True))
    return pd.Series(corrected, index=z.index, name=z.name) if isinstance(z, pd.Series) else corrected
