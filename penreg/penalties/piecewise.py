"""The piecewise quadratic penalties, each described once by its knots and slopes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import number
from penreg._typing import Array
from penreg.penalties.base import Lam, Needs, Penalty, sizes, tunable

Pieces = tuple[tuple[float, float, float], ...]


@lru_cache(maxsize=256)
def _tabulate(pieces: Pieces) -> Array:
    """Rows: knot, slope, bend, and the constant (times m^2) that joins the pieces."""
    knot, slope, bend = np.array(pieces).T
    jump = -np.diff(slope) * knot[1:] - np.diff(bend) * knot[1:] ** 2 / 2
    return np.array([knot, slope, bend, np.concatenate([[0.0], np.cumsum(jump)])])


def _l1_ratio(given: Any) -> Any:
    return tunable(given, lambda value: number("l1_ratio", value, 0, 1, closed=True))


class PiecewiseQuadratic(Penalty):
    """A sparse part with the lambda m = l1_ratio * lam, plus the ridge (1 - l1_ratio) * lam * t^2 / 2.

    From t = knot * m onwards, a piece (knot, slope, bend) has the derivative slope * m + bend * t.
    """

    l1_ratio: Any = 1.0

    @abstractmethod
    def _pieces(self) -> Pieces: ...

    def _needs(self) -> Needs:
        needs = replace(super()._needs(), empty_margin=1.0)  # the grid's top allows for the ridge already
        if not self._is_built_in():  # a user's subclass may no longer follow the pieces
            return needs
        pieces, ratio = self._pieces(), self.l1_ratio
        return replace(
            needs, convex=len(pieces) == 1, table=_tabulate(pieces), sparse_share=ratio,
            takes_a_ridge=type(self) in (SCAD, MCP) and ratio == 1,
        )  # fmt: skip

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if len(settings) > 1 and settings["l1_ratio"] == 1:
            del settings["l1_ratio"]
        return settings

    def _evaluate(self, size: Array, lam: Lam) -> tuple[Array, Array, Array]:
        ratio = self._single("l1_ratio")
        knots, slopes, bends, constants = _tabulate(self._pieces())
        sparse_lam = lam if ratio == 1 else ratio * lam
        piece = np.zeros(np.broadcast_shapes(size.shape, np.shape(lam)), dtype=np.intp)
        for knot in knots[1:]:
            piece += size >= knot * sparse_lam
        linear, bend = slopes.take(piece) * sparse_lam, bends.take(piece)
        if ratio < 1:
            bend = bend + (1 - ratio) * lam
        slope = linear + bend * size
        return constants.take(piece) * sparse_lam * sparse_lam + (linear + slope) * (0.5 * size), slope, bend

    def _terms(self, size: Array, lam: Array) -> tuple[Array, Array, Array]:
        return self._evaluate(size, lam) if self._is_built_in() else super()._terms(size, lam)

    def value(self, theta: ArrayLike, lam: Lam) -> Array:
        """p(|theta|; lam)."""
        return self._evaluate(sizes(theta), lam)[0]

    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        """p'(|theta|; lam), the derivative in the size of theta; from the right at 0."""
        return self._evaluate(sizes(theta), lam)[1]

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
        """The theta that minimizes (z - theta)^2 / 2 + p(|theta|; lam)."""
        if not self._is_built_in():
            return super().threshold(z, lam)
        size, ratio = sizes(z), self._single("l1_ratio")
        knots, slopes, bends, _ = _tabulate(self._pieces())
        best, lowest = np.zeros_like(size * lam), size**2 / 2
        ends = [*(knot * ratio * lam for knot in knots[1:]), np.inf]
        for knot, end, slope, bend in zip(knots, ends, slopes, bends):
            # A piece that is not strictly convex has its minimum at an end, which a neighbour covers.
            curvature = np.maximum(1 + bend + (1 - ratio) * lam, 1e-100)
            theta = np.clip((size - slope * ratio * lam) / curvature, knot * ratio * lam, end)
            objective = (size - theta) ** 2 / 2 + self.value(theta, lam)
            best = np.where(objective < lowest * (1 - 1e-15), theta, best)
            lowest = np.minimum(lowest, objective)
        return (np.sign(z) * best + 0.0)[()]


class SCAD(PiecewiseQuadratic):
    """Fan and Li's penalty: p'(t) = lam up to lam, falling linearly to 0 at a * lam."""

    _name = "scad"
    _parameters = ("a", "l1_ratio")

    def __init__(self, a: float | Sequence[float] = 3.7, l1_ratio: float | Sequence[float] = 1.0) -> None:
        self.a = tunable(a, lambda value: number("a", value, 2))
        self.l1_ratio = _l1_ratio(l1_ratio)

    def _pieces(self) -> Pieces:
        a = self._single("a")
        return (0.0, 1.0, 0.0), (1.0, a / (a - 1), -1 / (a - 1)), (a, 0.0, 0.0)


class ConvexPenalty(PiecewiseQuadratic):
    def _pieces(self) -> Pieces:
        return ((0.0, 1.0, 0.0),)


class Lasso(ConvexPenalty):
    """p(t) = lam * t."""

    _name = "lasso"


class Hard(PiecewiseQuadratic):
    """p'(t) = max(lam - t, 0), whose rule keeps z where |z| > lam."""

    _name = "hard"

    def _pieces(self) -> Pieces:
        return (0.0, 1.0, -1.0), (1.0, 0.0, 0.0)


class ClippedL1(PiecewiseQuadratic):
    """p(t) = lam * min(t, lam)."""

    _name = "clipped_l1"

    def _pieces(self) -> Pieces:
        return (0.0, 1.0, 0.0), (1.0, 0.0, 0.0)


class MCP(PiecewiseQuadratic):
    """The minimax concave penalty: p'(t) = max(lam - t / gamma, 0)."""

    _name = "mcp"
    _parameters = ("gamma", "l1_ratio")

    def __init__(self, gamma: float | Sequence[float] = 3, l1_ratio: float | Sequence[float] = 1.0) -> None:
        self.gamma = tunable(gamma, lambda value: number("gamma", value, 1))
        self.l1_ratio = _l1_ratio(l1_ratio)

    def _pieces(self) -> Pieces:
        gamma = self._single("gamma")
        return (0.0, 1.0, -1 / gamma), (gamma, 0.0, 0.0)


class Ridge(ConvexPenalty):
    """p(t) = lam * t^2 / 2."""

    _name = "ridge"
    l1_ratio = 0.0


class ElasticNet(ConvexPenalty):
    """p(t) = lam * (l1_ratio * t + (1 - l1_ratio) * t^2 / 2)."""

    _name = "elastic_net"
    _parameters = ("l1_ratio",)

    def __init__(self, l1_ratio: float | Sequence[float] = 0.5) -> None:
        self.l1_ratio = _l1_ratio(l1_ratio)
