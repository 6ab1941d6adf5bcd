"""Which rows of a piece of formula code are missing.

A comparison turns NaN into False, so missingness is carried beside the values. As in R, a row is missing
unless the code deals with the gap, or its value would be the same whatever the gap held.
"""

import ast
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design.formula.arithmetic import kind_of

TESTS = frozenset({"isna", "notna", "isnull", "notnull", "isnan", "isfinite"})
# After these, a row is missing only if the result is.
_HANDLERS = TESTS | {
    "fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "fmax", "fmin",
    "nansum", "nanmean", "nanmedian", "nanmax", "nanmin",
}  # fmt: skip
LAGS = frozenset({"shift", "diff", "pct_change"})
_FILLS = (-1e12, -1, 0, 0.5, 1, 2, 3, 5, 10, 30, 100, 1000, 1e12)


class Value(NamedTuple):
    value: Any
    gaps: Array | None = None  # None for what does not come from the rows, such as a constant


def missing_in(value: Any, count: int) -> Array:
    """Which rows hold a missing value; none, if the value does not have rows."""
    if not isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical):
        return np.zeros(count, dtype=bool)
    found = np.asarray(pd.isna(value))
    if found.shape[:1] != (count,):
        return np.zeros(count, dtype=bool)
    return found if found.ndim == 1 else np.asarray(found.any(axis=tuple(range(1, found.ndim))))


def union(parts: Iterable[Value]) -> Array | None:
    found = [part.gaps for part in parts if part.gaps is not None]
    return np.logical_or.reduce(found) if found else None


def _known_to_be(part: Value, truth: bool, count: int) -> Array:
    values = np.asarray(part.value)
    if values.shape not in ((), (count,)) or values.dtype.kind not in "biufO":
        return np.zeros(count, dtype=bool)
    matches = np.broadcast_to(values == truth, count)
    return matches if part.gaps is None else matches & ~part.gaps


def of_operator(kind: type, parts: list[Value], count: int) -> Array | None:
    """False and anything is False, 0 times anything is 0, and True or anything is True."""
    gaps = union(parts)
    if gaps is None or not gaps.any() or kind not in (ast.BitAnd, ast.Mult, ast.BitOr):
        return gaps
    return gaps & ~np.logical_or.reduce([_known_to_be(part, kind is ast.BitOr, count) for part in parts])


def of_choice(conditions: list[Value], choices: list[Value], otherwise: Value, count: int) -> Array | None:
    """Each row takes the first choice whose condition holds, and has only that choice's gap."""
    if any(np.shape(condition.value) != (count,) for condition in conditions):
        return union([*conditions, *choices, otherwise])
    gaps = np.zeros(count, dtype=bool) if otherwise.gaps is None else otherwise.gaps
    for condition, choice in zip(conditions[::-1], choices[::-1]):
        gaps = np.where(np.asarray(condition.value), False if choice.gaps is None else choice.gaps, gaps)
        gaps = gaps if condition.gaps is None else gaps | condition.gaps
    return gaps


def deals_with_gaps(name: str, source: str, inputs: list[Any], keywords: Iterable[str]) -> bool:
    """Whether a call fills missing values, by its own name or by what the functions in it use."""
    used = {each for value in inputs for each in getattr(getattr(value, "__code__", None), "co_names", ())}
    recodes_nan = name in ("replace", "map", "isin") and re.search(r"\b(nan|NA|None)\b", source)
    return bool(name in _HANDLERS or used & _HANDLERS or "fill_value" in keywords or recodes_nan)


def of_function(
    call: Callable[[list[Any]], Any], function: Any, parts: list[Value], result: Any, count: int
) -> Array | None:
    """For the user's own function: try other values in the gaps, and see in which rows they matter.

    The values do not come from the rows, so that a row's fate is the same in any company.
    """
    gaps = union(parts)
    if gaps is None or not gaps.any() or np.shape(result) != (count,):
        return gaps
    gapped = [j for j, part in enumerate(parts) if part.gaps is not None and part.gaps.any()]
    if not all(kind_of(parts[j].value) == "f" for j in gapped):
        return gaps
    constants = [each for each in function.__code__.co_consts if type(each) in (int, float)]
    matters = missing_in(result, count)
    for fill in {*_FILLS, *constants}:
        inputs = [part.value.copy() if j in gapped else part.value for j, part in enumerate(parts)]
        try:
            for j in gapped:
                inputs[j][parts[j].gaps] = fill
            matters = matters | (np.asarray(call(inputs)) != np.asarray(result))
        except Exception:  # the function takes no such value, so nothing is known
            return gaps
    return gaps & matters
