"""Which rows of a variable share an imputation model, and which may be drawn at the same moment."""

import numpy as np

from penreg._typing import Array

_MOST_BANDS = 10
_LOG_INFORMATION_WIDTH, _INVERSE_SIZE_WIDTH = np.log(2), 0.1
_MOST_TURNS, _SMALL_GROUP = 3, 10


def _split(values: Array, is_member: Array, support: Array, width: float) -> list[Array]:
    """From the highest values down. A band is `width` wide, or wider until its `support` adds up to 1."""
    rows = np.flatnonzero(is_member)
    rows = rows[np.argsort(-values[rows], kind="stable")]
    rising, totals, bands, first = -values[rows], np.append(0.0, np.cumsum(support[rows])), [], 0
    width = max(width, (rising[-1] - rising[0]) / _MOST_BANDS)
    while first < len(rows):
        enough = min(int(np.searchsorted(totals, totals[first] + 1)), len(rows))
        end = int(np.searchsorted(rising, max(rising[first] + width, rising[enough - 1]), "right"))
        end = end if totals[-1] - totals[end] >= 1 else len(rows)
        bands.append(np.bincount(rows[first:end], minlength=len(values)) > 0)
        first = end
    return bands


def bands_of(log_information: Array | None, groups: Array, support: Array) -> list[Array]:
    """Marks of rows that are alike in their information, and in the size of their groups.

    A response with a large weight or exposure says more of a predictor than one with a small one, and so do
    the other rows of a large group. One regression for all would pull the model's coefficients towards 0.
    """
    bands = [np.ones(len(support), dtype=bool)]
    scales = [(1 / np.bincount(codes)[codes], _INVERSE_SIZE_WIDTH) for codes in groups]
    scales += [] if log_information is None else [(log_information, _LOG_INFORMATION_WIDTH)]
    for values, width in scales:
        bands = [part for band in bands for part in _split(values, band, support, width)]
    return bands


def turns_of(groups: Array, is_missing: Array) -> Array:
    """When each row is drawn. Gaps in one small group take turns, since each is predicted from the other.

    Drawn together, each would follow the other's last value, and the two would end too far apart.
    """
    turns, rows = np.zeros(len(is_missing), dtype=int), np.flatnonzero(is_missing)
    if len(groups):
        codes = max(groups, key=lambda codes: np.count_nonzero(np.bincount(codes)))
        rows = rows[np.bincount(codes)[codes[rows]] < _SMALL_GROUP]
        rows = rows[np.argsort(codes[rows], kind="stable")]
        turns[rows] = (np.arange(len(rows)) - np.searchsorted(codes[rows], codes[rows])) % _MOST_TURNS
    return turns
