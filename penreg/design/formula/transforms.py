"""Calls in a formula that learn from the fitted rows, so that a new row's value depends on that row alone."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg._messages import flag, whole_number
from penreg._typing import Array

MOST_COLUMNS, MOST_BYTES = 10_000, 4 * 2**30
ONE_COLUMN = "poly() takes one column; write poly(x, 2) * poly(z, 2)"


@dataclass(frozen=True, eq=False)
class Learned:
    """What one call remembers. The kinds and the names of their values are part of the saved format."""

    kind: str
    values: dict[str, Any]


def poly(x: Any, degree: int = 1, raw: bool = False) -> Array:
    """Make the columns of a polynomial, inside a formula.

    Write it as in ``"y ~ poly(x, 2)"``; it needs no import. Like R's function of this name, it
    gives columns that have length 1 and are orthogonal to each other and to the intercept. The
    formula remembers the basis, so new rows are predicted with the same polynomials.

    Parameters
    ----------
    x : array_like of shape (n,)
        One column of numbers.
    degree : int, default 1
        The highest power. Unless `raw` is True, it must be less than the number of distinct
        values of `x`.
    raw : bool, default False
        Whether to give the plain powers of `x` instead.

    Returns
    -------
    ndarray of shape (n, degree)
        A column for each degree from 1 up.

    Examples
    --------
    >>> import penreg
    >>> penreg.ols("ozone ~ poly(wind, 2)", penreg.datasets.load("ozone")).exog_names
    ['Intercept', 'poly(wind, 2)[0]', 'poly(wind, 2)[1]']
    """
    return apply(learn(poly, [x, degree, raw], {}, len(x)), [x, degree, raw], {})


def _column(x: Any, name: str) -> Array:
    values = np.asarray(x, dtype=float)
    if values.ndim > 2 or values.size != len(values):
        raise ValueError(f"{name}() takes one column")
    return values.ravel()


def _learn_poly(x: Any, degree: int = 1, raw: bool = False) -> dict[str, Any]:
    x, degree = _column(x, "poly"), whole_number("The degree of poly()", degree, 1)
    return {} if flag("raw", raw) else recurrence(x, np.ones(len(x)), degree)


def recurrence(x: Array, repeats: Array, degree: int) -> dict[str, Any]:
    """That of poly(): q_(k+1) = ((x - shift_k) q_k - length_k q_(k-1)) / length_(k+1)."""
    if degree >= len(np.unique(x)):
        raise ValueError(f"the degree of poly() must be below the {len(np.unique(x))} distinct values")
    shifts, lengths = np.zeros(degree), np.full(degree + 1, np.sqrt(repeats.sum()))
    before, current = 0 * x, np.sqrt(repeats) / lengths[0]
    for k in range(degree):
        shifts[k] = x[0] + (x - x[0]) @ current**2
        following = (x - shifts[k]) * current - lengths[k] * before
        lengths[k + 1] = np.linalg.norm(following)
        before, current = current, following / lengths[k + 1]
    return {"shifts": shifts, "lengths": lengths}


def _poly(values: dict[str, Any], x: Any, degree: int = 1, raw: bool = False) -> Array:
    x = _column(x, "poly")
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    lengths = values["lengths"]
    basis = [0 * x, np.full(len(x), 1 / lengths[0])]
    for k, shift in enumerate(values["shifts"]):
        basis.append(((x - shift) * basis[-1] - lengths[k] * basis[-2]) / lengths[k + 1])
    return np.column_stack(basis[2:])


def _center(values: dict[str, Any], x: Any) -> Array:
    return np.asarray(x, dtype=float) - values["mean"]


def _standardize(
    values: dict[str, Any], x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Any:
    sd = np.sqrt(values["sum_of_squares"] / (values["count"] - ddof)) if rescale else 1.0
    return (np.asarray(x, dtype=float) - (values["mean"] if center else 0.0)) / sd


def _b_spline(
    values: dict[str, Any], x: Any, df: Any = None, knots: Any = None, degree: Any = 3,
    include_intercept: bool = False, *_: Any, **__: Any,
) -> Array:  # fmt: skip
    """Beyond the boundary knots the outer polynomials go on, as in R."""
    from scipy.interpolate import splev

    x, knots, degree = _column(x, "bs"), values["knots"], int(values["degree"])
    weights = np.eye(len(knots) - degree - 1)[0 if include_intercept else 1 :]
    return np.column_stack([splev(x, (knots, each, degree)) for each in weights])


def _cubic_spline(function: Callable[..., Any]) -> Callable[..., Array]:
    def basis(values: dict[str, Any], x: Any, *_: Any, **__: Any) -> Array:
        knots = values["knots"]
        return function(np.asarray(x), None, knots[1:-1], knots[0], knots[-1], values["constraints"])

    return basis


def _tensor_product(values: dict[str, Any], *bases: Any, **_: Any) -> Array:
    return patsy.te(*bases, constraints=values["constraints"])


def _own(values: dict[str, Any], *args: Any, **keywords: Any) -> Any:
    return values["transform"].transform(*args, **keywords)


_APPLY: dict[str, Callable[..., Any]] = {
    "center": _center,
    "standardize": _standardize,
    "bs": _b_spline,
    "cr": _cubic_spline(patsy.cr),
    "cc": _cubic_spline(patsy.cc),
    "te": _tensor_product,
    "poly": _poly,
    "own": _own,
}
PATSY_KINDS = {getattr(patsy, kind): kind for kind in ("center", "standardize", "bs", "cr", "cc", "te")}


def from_patsy(kind: str, state: dict[str, Any]) -> Learned:
    """From the attributes of a trained transform of patsy's; the only place that knows their names."""
    if kind == "center":
        return Learned(kind, {"mean": np.asarray(state["_sum"] / state["_count"], dtype=float)})
    if kind == "standardize":
        mean, squares = (np.asarray(state[name], dtype=float) for name in ("current_mean", "current_M2"))
        return Learned(kind, {"mean": mean, "sum_of_squares": squares, "count": state["current_n"]})
    names = {"knots": "_all_knots", "degree": "_degree", "constraints": "_constraints"}
    return Learned(kind, {ours: state[theirs] for ours, theirs in names.items() if theirs in state})


def is_stateful(function: Any) -> bool:
    return function is poly or hasattr(function, "__patsy_stateful_transform__")


def _width(kind: str | None, args: list[Any], keywords: dict[str, Any]) -> int:
    """About how many columns a call asks for."""
    if kind == "te":
        return math.prod(np.shape(each)[1] for each in args if np.ndim(each) == 2)
    if kind not in ("poly", "bs", "cr", "cc"):
        return 0
    sizes: list[Any] = [*args[1:3], *(keywords.get(name) for name in ("df", "degree", "knots"))]
    return max(len(size) if np.ndim(size) else size if isinstance(size, int) else 0 for size in sizes)


def kind_of(function: Any) -> str | None:
    """None for a stateful transform of the user's own."""
    return "poly" if function is poly else PATSY_KINDS.get(function)


def learn(function: Any, args: list[Any], keywords: dict[str, Any], count: int) -> Learned:
    kind = kind_of(function)
    if kind == "poly" and len(args) > 1 and np.ndim(args[1]):
        raise ValueError(ONE_COLUMN)
    width = _width(kind, args, keywords)
    if width > MOST_COLUMNS or 8 * width * count > MOST_BYTES:
        raise ValueError(
            f"{width:,} columns of {count:,} rows are above the limit of {MOST_COLUMNS:,} columns and "
            f"{MOST_BYTES // 2**30} GB for one term"
        )
    if kind == "poly":
        return Learned(kind, _learn_poly(*args, **keywords))
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **keywords)
    transform.memorize_finish()
    return from_patsy(kind, vars(transform)) if kind else Learned("own", {"transform": transform})


def apply(learned: Learned, args: list[Any], keywords: dict[str, Any]) -> Any:
    return _APPLY[learned.kind](learned.values, *args, **keywords)


def beyond_knots(learned: Learned, x: Any) -> Array | None:
    """The rows at which a B-spline is extrapolated; None for any other transform."""
    if learned.kind != "bs":
        return None
    x, knots = _column(x, "bs"), learned.values["knots"]
    return (x < knots[0]) | (x > knots[-1])


def chooses_bins(function: Any, args: list[Any], keywords: dict[str, Any]) -> bool:
    """Whether this is pandas.qcut, or pandas.cut with a number of bins."""
    bins = keywords.get("bins", args[1] if len(args) > 1 else ())
    return function is pd.qcut or (function is pd.cut and np.ndim(bins) == 0)


def learn_bins(function: Any, args: list[Any], keywords: dict[str, Any]) -> tuple[Any, Learned]:
    binned, edges = function(*args, **keywords | {"retbins": True})
    given = inspect.signature(function).bind(*args, **keywords).arguments
    values = {"edges": list(edges), "right": given.get("right", True), "labels": None}
    if isinstance(binned.dtype, pd.CategoricalDtype):
        levels, labels = list(binned.dtype.categories), given.get("labels")
        values |= {
            "levels": levels,
            "ordered": binned.dtype.ordered,
            "labels": list(levels if labels is None else labels),
        }
    return binned, Learned("bins", values)


def apply_bins(learned: Learned, x: Any) -> Any:
    """A value beyond the fitted range goes into the outer bin."""
    column, values = pd.Series(x), learned.values
    bins = pd.Index(values["edges"][1:-1]).searchsorted(column, side="left" if values["right"] else "right")
    if values["labels"] is None:
        binned = pd.Series(bins, column.index).mask(column.isna())
    else:
        codes = np.array([values["levels"].index(label) for label in values["labels"]])[bins]
        labels = pd.Categorical.from_codes(
            np.where(column.isna(), -1, codes), values["levels"], values["ordered"]
        )
        binned = pd.Series(labels, column.index)
    return binned if isinstance(x, pd.Series) else binned.values
