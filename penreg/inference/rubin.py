"""Rubin's rules, on the estimates of m completed data sets. The first axis of every array is theirs."""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import wald_statistic

_LEAST_SHARE = 1e-4  # of the variance that is due to the gaps, as in R's mice; it keeps the df finite


class Pooled(NamedTuple):
    estimates: Array
    errors: Array
    df: Array
    fmi: Array  # the fraction of missing information


def between_root(estimates: Array) -> Array:
    """R with R'R the variance that the gaps add: (1 + 1 / m) times that between the imputations."""
    m = len(estimates)
    return (estimates - estimates.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))


def _observed_df(complete_df: Array | float, share: Array | float) -> Array:
    """Barnard and Rubin's (1999): those of the complete data, less the share that is missing."""
    return np.asarray((1 - 2 / (complete_df + 3)) * complete_df * (1 - share))


def pooled(estimates: Array, errors: Array, complete_df: Array | float) -> Pooled:
    """`complete_df` are the degrees of freedom that each estimate would have with nothing missing."""
    within, between = (errors**2).mean(axis=0), (between_root(estimates) ** 2).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(between == 0, 0 * within, between / (within + between))
        bounded = np.clip(share, _LEAST_SHARE, 1 - 1e-12)
        df = 1 / (bounded**2 / (len(estimates) - 1) + 1 / _observed_df(complete_df, bounded))
    return Pooled(estimates.mean(axis=0), np.sqrt(within + between), df, share + (1 - share) * 2 / (df + 3))


def joint_test(estimates: Array, within: Array, complete_df: float) -> tuple[float, int, float]:
    """Li, Raghunathan and Rubin's (1991) D1, as a chi-squared statistic with both its degrees of freedom.

    A few imputations cannot estimate a whole covariance, so it takes every direction to lose the same share.
    """
    statistic, k = wald_statistic(estimates.mean(axis=0), within)
    rise = sum(wald_statistic(row, within)[0] for row in between_root(estimates)) / k
    rise, t = max(rise, _LEAST_SHARE), k * (len(estimates) - 1)
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / rise) ** 2 / 2
    return statistic / (1 + rise), k, float(1 / (1 / df + 1 / _observed_df(complete_df, rise / (1 + rise))))


def combined_test(statistics: Array, k: int, complete_df: float) -> tuple[float, int, float]:
    """Li, Meng, Raghunathan and Rubin's (1991) D2, for where only the chi-squared statistics are known."""
    m, rise = len(statistics), max(float((between_root(np.sqrt(statistics)) ** 2).sum()), _LEAST_SHARE)
    statistic = np.maximum(statistics.mean() - k * (m + 1) / (m - 1) * rise, 0.0) / (1 + rise)
    return float(statistic), k, min(k ** (-3 / m) * (m - 1) * (1 + 1 / rise) ** 2, complete_df)
