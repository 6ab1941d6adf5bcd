"""Survival times: durations as days, and ties that rounding has broken."""

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._typing import Array

_ROUNDING = float(np.sqrt(np.finfo(float).eps))  # the tolerance of R's coxph (timefix)


def is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (column.dtype == object and types.infer_dtype(column) == "timedelta")


def in_days(column: pd.Series) -> pd.Series:
    return (pd.to_timedelta(column) / pd.Timedelta(days=1)).astype(float)


def with_exact_ties(time: Array, entry: Array | None) -> tuple[Array, Array | None]:
    """Times that differ by rounding alone, as (age + t) - age does from t, all take the lowest of them.

    The tolerance is relative, so that the unit does not matter. It is also held to the range of the times,
    so that clock readings far from 0 stay apart.
    """
    values, position = np.unique(
        time if entry is None else np.concatenate([time, entry]), return_inverse=True
    )
    size = np.abs(values[1:])
    tolerance = np.maximum(_ROUNDING * np.minimum(size, np.ptp(values)), 1e-13 * size)
    is_whole = values == np.round(values)
    is_new = np.concatenate([[True], (np.diff(values) > tolerance) | (is_whole[1:] & is_whole[:-1])])
    tied = values[is_new][np.cumsum(is_new) - 1][position]
    return tied[: len(time)], None if entry is None else tied[len(time) :]
