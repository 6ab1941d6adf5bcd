"""The common factors of the columns: principal components too strong to be chance."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from penreg._typing import Array
from penreg.inference.wide.span import Span

# Independent columns have components up to Marchenko and Pastur's edge, and columns correlated as
# 0.5^|i-j| up to about one and a half times that.
_ABOVE_EDGE = 1.5
# A factor with this share of all the columns' variance is always adjusted for. Weaker ones cost more width
# than they are worth on real columns, unless the response is seen to depend on them.
_DOMINANT_SHARE = 0.1
# Each factor costs a degree of freedom, so the data must have this much information, and columns, for each.
_MOST_FACTORS, _INFORMATION_PER_FACTOR, _COLUMNS_PER_FACTOR = 20, 8, 4


def common_factors(span: Span, information: float) -> tuple[Array, int]:
    """The weights (K, p) of the factors in what `span` leaves of the columns, and how many are dominant."""
    X, columns, nobs = span.X, np.flatnonzero(span.is_open), span.metric.loss.net_nobs
    most = int(min(_MOST_FACTORS, information / _INFORMATION_PER_FACTOR, len(columns) / _COLUMNS_PER_FACTOR))
    if most == 0:
        return np.zeros((0, X.p)), 0
    gain, overlap = span.per_length[columns], span.overlap[:, columns]

    def correlation_times(vector: Array) -> Array:
        coef = np.zeros(X.p)
        coef[columns] = gain * vector.ravel()
        whole = X.transposed_times(span.metric.times(X.times(coef)[None])[0])[columns]
        return gain * (whole - (overlap @ coef[columns]) @ overlap)

    operator = LinearOperator((len(columns),) * 2, correlation_times, dtype=float)
    variances, axes = eigsh(operator, most, v0=np.random.default_rng(0).random(len(columns)), tol=1e-6)
    variances, axes = variances[::-1], axes.T[::-1]
    # The mean variance of the weaker components stands for the columns' own noise.
    noise = (len(columns) - np.cumsum(variances)) / (len(columns) - np.arange(1, most + 1))
    edge = noise * (1 + np.sqrt(len(columns) / max(nobs - len(span.basis), 1))) ** 2
    count = np.flatnonzero((variances > _ABOVE_EDGE * edge) & (noise > 1e-9)).max(initial=-1) + 1
    components = np.zeros((count, X.p))
    components[:, columns] = axes[:count] * gain
    dominant = np.count_nonzero(variances[:count] > _DOMINANT_SHARE * len(columns))
    return components / np.linalg.norm(components, axis=1)[:, None], int(dominant)
