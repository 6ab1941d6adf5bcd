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
    """Test coefficient shrinkage, the penalty of Ghosh, Nobel, Zou and Wright.

    An effect that is reported because it was significant tends to be overestimated. TCS
    corrects that by conditioning on the test ``|z| > lam``, so here lambda is a critical value
    of z. With mu a coefficient divided by its standard error, and Phi the normal distribution
    function, the fit subtracts this from the log-likelihood for each coefficient::

        p(mu) = log(Phi(-lam - mu) + Phi(-lam + mu))

    The fit is by Newton's method. With ``threshold=True``, with at least as many columns as
    rows, or with ``method="cd"``, it follows the paper's coordinate-wise procedure instead,
    which needs a linear model and a dense design matrix. TCS cannot be used with
    ``penalty_groups``. ``penalty="tcs"`` means ``TCS()``.

    Parameters
    ----------
    threshold : bool, default False
        Whether to drop the coefficients that fail the test. Otherwise they are only shrunk.

    Attributes
    ----------
    thresholded : bool
        The argument ``threshold``, under a name that leaves room for the method.

    See Also
    --------
    winners_curse : The same correction for single z statistics.

    Examples
    --------
    >>> import penreg
    >>> penreg.TCS().threshold([1.0, 2.5, 5.0], lam=2).round(2).tolist()
    [0.18, 1.04, 5.0]
    >>> penreg.TCS(threshold=True).threshold([1.0, 2.5, 5.0], lam=2).round(2).tolist()
    [0.0, 1.04, 5.0]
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
        """Evaluate the penalty, the log of the power of the test ``|z| > lam``.

        Parameters
        ----------
        theta : float or array_like
            Means of z, which are coefficients divided by their standard errors.
        lam : float
            The critical value, 0 or more.

        Returns
        -------
        float or ndarray
            The penalty, which is at most 0, in the shape of `theta`.
        """
        return tcs_terms(sizes(theta), lam)[0]

    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        """Evaluate the derivative of the penalty in the absolute value of `theta`.

        Parameters
        ----------
        theta : float or array_like
            Means of z, which are coefficients divided by their standard errors.
        lam : float
            The critical value, 0 or more.

        Returns
        -------
        float or ndarray
            The derivative, in the shape of `theta`.
        """
        return tcs_terms(sizes(theta), lam)[1]

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
        """Estimate the mean of `z` by maximum likelihood, given that ``|z| > lam``.

        Parameters
        ----------
        z : float or array_like
            Statistics that are normal with variance 1.
        lam : float
            The critical value, 0 or more.

        Returns
        -------
        float or ndarray
            The estimates, in the shape of `z`. Under ``TCS(threshold=True)``, a statistic that
            fails the test gives 0.
        """
        size = sizes(z)
        estimate = np.sign(z) * conditional_mle(size, lam)
        return (np.where(size <= lam, 0.0, estimate) if self.thresholded else estimate)[()]


def winners_curse(z: Any, lam: float | None = None, *, alpha: float | None = None) -> Any:
    """Correct a z statistic that was reported because it was significant.

    Such a statistic tends to overestimate its mean. This gives the maximum likelihood estimate
    of the mean, conditional on ``|z| > lam``. Multiply it by the standard error to get the
    corrected effect. Give exactly one of `lam` and `alpha`.

    Parameters
    ----------
    z : float, array_like or Series
        Estimates divided by their standard errors.
    lam : float, optional
        The critical value that a statistic had to exceed.
    alpha : float, optional
        The two-sided level of the test.

    Returns
    -------
    float, ndarray or Series
        The corrected statistics, in the form of `z`; 0 for one that fails the test.

    See Also
    --------
    TCS : The same idea as a penalty for regression.

    Examples
    --------
    At this level the critical value is 5.45. A statistic that barely passes is shrunk the most:

    >>> import penreg
    >>> penreg.winners_curse([5.0, 5.6, 7.0], alpha=5e-8).round(2).tolist()
    [0.0, 0.5, 6.83]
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
