"""Estimated effects in any rows. A table has a row for each code of one effect."""

import numpy as np

from penreg._typing import Array

_ROUNDING = 1e-5  # of an `ambiguity`, whose entries are about 1


def summed(tables: list[Array], codes: Array) -> Array:
    """NaN where a code is -1, which marks a missing label."""
    total = np.sum([table[each] for table, each in zip(tables, codes.T)], axis=0)
    total[(codes < 0).any(axis=1)] = np.nan
    return total


def is_estimable(ambiguity: list[Array], codes: Array) -> Array:
    """Whether the fitted rows hold each of a row's levels, and link them to each other."""
    return np.abs(summed(ambiguity, codes)) < _ROUNDING
