"""How far Newey and West's estimate falls short, were the noise an autoregression of order 1.

Its weights discount every lag, and the fit absorbs slow swings of the noise. Under the working model both
losses can be worked out, as Bell and McCaffrey do for clusters. Vectors are rows, on the scale of the noise.
"""

import numpy as np
import scipy  # which loads scipy.signal, a slow import, only when it is used

from penreg._typing import Array
from penreg.objective.base import Dependence

_LARGEST_CORRELATION = 0.95  # nearer a unit root the estimate of it says little
_STEPS = 5  # towards the correlation under which the residuals are expected to have theirs


def _correlated(vectors: Array, rho: float) -> Array:
    """Times the matrix rho^|i-j|."""
    forward = scipy.signal.lfilter([1.0], [1.0, -rho], vectors)
    return forward + scipy.signal.lfilter([1.0], [1.0, -rho], vectors[..., ::-1])[..., ::-1] - vectors


def _absorbed(fitted: Array, rho: float) -> Array:
    """A such that the residuals have the covariance rho^|i-j| - fitted' A - A' fitted."""
    spread = _correlated(fitted, rho)
    return spread - 0.5 * (spread @ fitted.T) @ fitted


class SerialNoise:
    def __init__(self, residuals: Array, fitted: Array, maxlags: int) -> None:
        """`fitted` (k, n) is an orthonormal basis of what the fit takes from the noise."""
        self.fitted, self.maxlags, n = fitted, maxlags, len(residuals)
        seen, self.rho = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300), 0.0
        for _ in range(_STEPS if n > len(fitted) + 2 else 0):
            absorbed = _absorbed(fitted, self.rho)
            lagged = np.vdot(fitted[:, 1:], absorbed[:, :-1]) + np.vdot(fitted[:, :-1], absorbed[:, 1:])
            expected = ((n - 1) * self.rho - lagged) / (n - 2 * np.vdot(fitted, absorbed))
            self.rho = float(np.clip(self.rho + seen - expected, -_LARGEST_CORRELATION, _LARGEST_CORRELATION))
        self._absorbed = _absorbed(fitted, self.rho)

    def _weighted_product(self, left: Array, right: Array) -> Array:
        """The sum over pairs of rows, with Bartlett's weights."""
        sums = Dependence(maxlags=self.maxlags).independent_rows
        return (sums(left.T, np.ones(0)) * sums(right.T, np.ones(0))).sum(axis=0)

    def shortfall(self, z: Array, used: Array, own: Array | None = None) -> Array:
        """The factors, at least 1, on the variances of z (m, n) times the noise.

        They are estimated from `used` (m, n) times the residuals, which also lack each one's `own` direction.
        """
        lags = np.abs(np.arange(-self.maxlags, self.maxlags + 1))
        kernel = self.rho**lags * (1 - lags / (self.maxlags + 1))
        expected = np.vecdot(used, scipy.signal.fftconvolve(used, kernel[None], "same", axes=1))
        pairs = list(zip(self.fitted, self._absorbed))
        if own is not None:
            spread = _correlated(own, self.rho)
            pairs.append((own, spread - 0.5 * np.vecdot(spread, own)[:, None] * own))
        for vector, absorbed in pairs:
            expected -= 2 * self._weighted_product(used * vector, used * absorbed)
        true = np.vecdot(z, _correlated(z, self.rho))
        return np.maximum(np.divide(true, expected, out=np.ones(len(z)), where=expected > 1e-3 * true), 1.0)
