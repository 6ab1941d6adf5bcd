"""Arithmetic in formula code that gives the number a person expects, whatever the columns' dtypes."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

CARET = "In Python '^' is not a power. Write I(x ** 2) for a square, and (a + b) ** 2 for interactions."

OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.MatMult: operator.matmul, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.BitXor: operator.xor, ast.LShift: operator.lshift, ast.RShift: operator.rshift,
}  # fmt: skip
_CAN_OVERFLOW = (ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.MatMult)
_LARGEST_EXACT = 2.0**62


def kind_of(value: Any) -> str:
    """NumPy's letter for the dtype of an array, Series, frame or number; "O" for anything else."""
    if isinstance(value, pd.DataFrame):
        kinds = {kind_of(value.iloc[:, j]) for j in range(value.shape[1])}
        return "i" if kinds & set("iu") and kinds <= set("iuf") else "f" if kinds == {"f"} else "O"
    if isinstance(value, bool | int | float):
        return {bool: "b", int: "i"}.get(type(value), "f")
    dtype = getattr(value, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "O"


def _cast(value: Any, kind: type) -> Any:
    return value.astype(kind) if hasattr(value, "astype") else kind(value)


def widened(value: Any) -> Any:
    """Small and unsigned integers as int64, half floats as float64, and truth values without gaps as bool."""
    if isinstance(value, pd.Series) and value.dtype == object:
        return value.astype(bool) if pd.api.types.infer_dtype(value, skipna=False) == "boolean" else value
    if isinstance(value, pd.DataFrame):
        return value.apply(widened) if kind_of(value) == "i" and len(value) else value
    if not isinstance(value, np.ndarray | pd.Series | np.generic):
        return value
    if kind_of(value) in "iu" and value.dtype != np.int64:
        return value.astype(float if np.any(np.asarray(value) >= _LARGEST_EXACT) else np.int64)
    return value.astype(float) if value.dtype == np.float16 else value


def binary(kind: type, left: Any, right: Any) -> Any:
    """Integers stay integers, so that they still name levels, unless the result would not fit."""
    apply, kinds = OPERATORS[kind], {kind_of(left), kind_of(right)}
    if kind is ast.BitXor and not all(
        pd.Series(np.ravel(x)).dropna().isin([0, 1]).all() for x in (left, right)
    ):
        raise ValueError(CARET)
    if kinds == {"b"} and kind in (ast.Add, ast.Sub):  # NumPy's True + True is True
        return apply(_cast(left, int), _cast(right, int))
    if kind in _CAN_OVERFLOW and "i" in kinds and kinds <= {"i", "b"} and (np.ndim(left) or np.ndim(right)):
        rounded = apply(_cast(left, float), _cast(right, float))
        if not np.all(np.abs(rounded) < _LARGEST_EXACT) or (kind is ast.Pow and np.any(right < 0)):
            return rounded
    return apply(left, right)


def _agree(first: Any, second: Any) -> bool:
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def without_overflow(call: Callable[[list[Any]], Any], inputs: list[Any]) -> Any:
    """`call(inputs)`; or the same on floats, if integer columns overflow inside it.

    A function that reads digits also answers differently for floats, so where the two differ, Python's
    unbounded integers say which is right.
    """
    is_whole = [kind_of(each) == "i" and np.ndim(each) > 0 for each in inputs]
    if not any(is_whole):
        return call(inputs)

    def call_with(kind: type) -> Any:
        return call([each.astype(kind) if whole else each for each, whole in zip(inputs, is_whole)])

    def attempt(kind: type) -> Any:
        try:
            return call_with(kind)
        except Exception:  # the function needs integers, as an index does
            return None

    try:
        given = call(inputs)
    except (ValueError, OverflowError):  # NumPy refuses a negative power of integers
        return call_with(float)
    if kind_of(given) not in "biuf":
        return given
    rounded = attempt(float)
    if kind_of(rounded) not in "biuf" or _agree(given, rounded):
        return given
    exact = attempt(object)
    return given if exact is not None and _agree(given, exact) else rounded
