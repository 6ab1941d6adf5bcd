"""Learning what center(), poly() and the splines learn, from sums in place of a whole column."""

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import eigh_tridiagonal

from penreg._messages import flag, whole_number
from penreg._typing import Array
from penreg.design.formula import transforms
from penreg.design.formula.transforms import Learned
from penreg.partitioned.moments import Moments
from penreg.partitioned.quantiles import QuantileSearch
from penreg.partitioned.sums import ByKey, Range


class Call(NamedTuple):
    """One call of a stateful transform, on some complete rows."""

    kind: str  # patsy's functions cannot be pickled; empty for one of the user's own
    args: list[Any]
    keywords: dict[str, Any]

    @property
    def function(self) -> Any:
        return getattr(patsy, self.kind)

    def _split(self) -> tuple[list[Any], list[Any], dict[str, Any]]:
        """The arguments that hold rows, the other positional ones, and the other keywords."""
        keywords, count = dict(self.keywords), len(self.args) if self.kind == "te" else 1
        by_row = self.args[:count] or [keywords.pop("x")]
        return [np.asarray(each, dtype=float) for each in by_row], self.args[count:], keywords

    @property
    def columns(self) -> list[Array]:
        return self._split()[0]

    def on(self, columns: list[Array]) -> "Call":
        _, args, keywords = self._split()
        return Call(self.kind, [*columns, *args], keywords)

    def cut(self, rows: Array) -> "Call":
        return self.on([each[rows] for each in self.columns])


def counted(search: QuantileSearch, x: Array) -> tuple[int, Any]:
    return len(x), search.histograms(x, np.ones(len(x)))


class Lesson(ABC):
    """Workers give `sums`, pass after pass, until `learn` has all that it needs.

    They may also give a `table` of distinct values, which `learn` gets `counted`.
    """

    def __init__(self, call: Call) -> None:
        self.call = call.on([np.zeros((1, *each.shape[1:])) for each in call.columns])
        self.kind, self.search = call.kind, QuantileSearch()

    @abstractmethod
    def sums(self, columns: list[Array]) -> Any: ...

    @abstractmethod
    def learn(self, sums: Any, of_table: Any) -> Learned | None: ...

    def table(self, columns: list[Array]) -> ByKey | None:
        return None

    def width(self, learned: Learned) -> int:
        return np.size(transforms.apply(learned, self.call.args, self.call.keywords))


class _Centring(Lesson):
    def sums(self, columns: list[Array]) -> Moments:
        return Moments.of(columns[0].reshape(len(columns[0]), -1), np.ones(len(columns[0])))

    def learn(self, sums: Moments, of_table: None) -> Learned:
        spread = {"sum_of_squares": sums.products.diagonal().copy(), "count": round(sums.total)}
        return Learned(self.kind, {"mean": sums.mean} | (spread if self.kind == "standardize" else {}))


@dataclass(frozen=True, eq=False)
class _Quadrature:
    """A few weighted points with the column's moments up to the power 2 * degree + 1: Gauss's rule."""

    points: Array
    weights: Array
    degree: int

    def reduced(self) -> "_Quadrature":
        points, places = np.unique(self.points, return_inverse=True)
        weights, size = np.bincount(places, self.weights), self.degree + 1
        if len(points) > 4 * size:
            steps = transforms.recurrence(points, weights, size)
            points, vectors = eigh_tridiagonal(steps["shifts"], steps["lengths"][1:size])
            weights = weights.sum() * vectors[0] ** 2
        return _Quadrature(points, weights, self.degree)

    def __add__(self, other: "_Quadrature") -> "_Quadrature":
        points, weights = np.append(self.points, other.points), np.append(self.weights, other.weights)
        return _Quadrature(points, weights, self.degree).reduced()


class _Polynomial(Lesson):
    def __init__(self, call: Call) -> None:
        super().__init__(call)
        given = inspect.signature(transforms.poly).bind(*self.call.args, **self.call.keywords).arguments
        if np.ndim(given.get("degree", 1)):
            raise ValueError(transforms.ONE_COLUMN)
        self._degree = whole_number("The degree of poly()", given.get("degree", 1), 1)
        self._is_raw = flag("raw", given.get("raw", False))

    def sums(self, columns: list[Array]) -> _Quadrature:
        return _Quadrature(columns[0].ravel(), np.ones(columns[0].size), self._degree).reduced()

    def learn(self, sums: _Quadrature, of_table: None) -> Learned:
        return Learned(
            "poly", {} if self._is_raw else transforms.recurrence(sums.points, sums.weights, self._degree)
        )


class _Spline(Lesson):
    """As in patsy, the knots of bs() are quantiles of the values, and those of cr() and cc() of the distinct
    ones. A centring constraint is the mean of the basis, and so takes a pass after the knots."""

    def __init__(self, call: Call) -> None:
        super().__init__(call)
        signature = inspect.signature(call.function.__patsy_stateful_transform__().memorize_chunk)
        bound = signature.bind(*self.call.args, **self.call.keywords)
        bound.apply_defaults()
        self._given = {name: value for name, value in bound.arguments.items() if name != "x"}
        self._knots: Array | None = None
        self._inner = (
            0 if self._given["knots"] is not None or self._given["df"] is None else self._inner_knots()
        )

    @property
    def _is_centred(self) -> bool:
        return isinstance(self._given.get("constraints"), str)

    def _inner_knots(self) -> int:
        given = self._given
        if self.kind == "bs":
            return max(given["df"] - given["degree"] - given["include_intercept"], 0)
        constraints = 0 if given["constraints"] is None else len(np.atleast_2d(given["constraints"]))
        return max(given["df"] - 2 + constraints + (self.kind == "cc"), 0)

    def sums(self, columns: list[Array]) -> Any:
        x = columns[0].ravel()
        if self._knots is not None:
            free = Learned(self.kind, {"knots": self._knots, "constraints": None})
            return len(x), transforms.apply(free, [x], {}).sum(axis=0)
        return Range.of(x), counted(self.search, x) if self.kind == "bs" and self._inner else None

    def table(self, columns: list[Array]) -> ByKey | None:
        if self.kind == "bs" or not self._inner or self._knots is not None:
            return None
        x, low, high = np.unique(columns[0]), self._given["lower_bound"], self._given["upper_bound"]
        x = x[(x >= (-np.inf if low is None else low)) & (x <= (np.inf if high is None else high))]
        return ByKey(pd.DataFrame({0: x}), np.zeros((len(x), 0))) if len(x) else None

    def learn(self, sums: Any, of_table: Any) -> Learned | None:
        if self._knots is not None:
            return Learned(self.kind, {"knots": self._knots, "constraints": sums[1][None] / sums[0]})
        span, given = sums[0], dict(self._given)
        if counts := sums[1] or of_table:
            ranks = (counts[0] - 1) * np.linspace(0, 1, self._inner + 2)[1:-1]
            found = self.search.narrow(counts[1], 1 + np.append(np.floor(ranks), np.ceil(ranks)))
            if found is None:
                return None
            below, above = found.reshape(2, -1)
            given["knots"] = below + (above - below) * (ranks % 1)
        learned = transforms.learn(self.call.function, [np.array([span.least, span.greatest])], given, 2)
        self._knots = learned.values["knots"]
        return None if self._is_centred else learned


class _TensorProduct(Lesson):
    def sums(self, columns: list[Array]) -> tuple[int, Array]:
        return len(columns[0]), patsy.te(*columns).sum(axis=0)

    def learn(self, sums: tuple[int, Array], of_table: None) -> Learned:
        if isinstance(self.call.keywords.get("constraints"), str):
            return Learned("te", {"constraints": sums[1][None] / sums[0]})
        return transforms.learn(patsy.te, self.call.args, self.call.keywords, 1)


_LESSONS: dict[str, type[Lesson]] = {
    "center": _Centring, "standardize": _Centring, "poly": _Polynomial, "bs": _Spline, "cr": _Spline,
    "cc": _Spline, "te": _TensorProduct,
}  # fmt: skip


def lesson_for(call: Call) -> Lesson:
    return _LESSONS[call.kind](call)
