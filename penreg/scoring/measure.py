"""A measure with what it takes to give it a standard error."""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array


class Measure(NamedTuple):
    """`influence` is each row's share of the error, as a score is; a scalar NaN if that is not known."""

    value: float
    influence: Array | float = np.nan


UNDEFINED = Measure(np.nan)


def mean_of(values: Array, weights: Array) -> Measure:
    """The `weights` add up to 1."""
    mean = float(weights @ values)
    return Measure(mean, weights * (values - mean))
