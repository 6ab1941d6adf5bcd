"""The values that an imputed variable may take outside its observed range."""

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design import columns

# A variable with so many values is continuous, and an end that holds more than this share of them is a limit.
_LEAST_CONTINUOUS, _LARGEST_PILE = 15, 0.02
_STEPS_BEYOND = np.geomspace(0.01, 1, 50)  # times the observed range; an outlying predictor asks for more


def values_beyond(column: pd.Series) -> Array:
    """Empty unless the variable is continuous.

    Where high values are the ones that go missing, the highest were never seen, and to cap them would bias
    the fit. But an end at which rows pile up is a limit, and so are 0, and 1 for a share.
    """
    if not columns.is_plain_number(column.dtype) or column.nunique() < _LEAST_CONTINUOUS:
        return np.zeros(0)
    values, found = column.dropna().to_numpy(float), [np.zeros(0)]
    low, high = values.min(), values.max()
    limits = 0.0 if low >= 0 else -np.inf, 0.0 if high <= 0 else 1.0 if 0 <= low < high <= 1 else np.inf
    for end, limit, sign in zip((low, high), limits, (-1, 1)):
        if np.count_nonzero(values == end) <= max(_LARGEST_PILE * len(values), 2):
            steps = (high - low) * _STEPS_BEYOND
            room = abs(limit - end)
            found.append(end + sign * (steps if np.isinf(room) else steps * room / (room + steps)))
    beyond = np.concatenate(found).astype(column.dtype)
    beyond = np.unique(beyond.round() if (values == values.round()).all() else beyond)
    return beyond[((beyond < low) | (beyond > high)) & ~np.isin(beyond, limits)].astype(float)
