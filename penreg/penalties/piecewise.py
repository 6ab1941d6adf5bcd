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
    if (knot[0], slope[0]) != (0, 1) or (
        np.diff(slope) + np.diff(bend) * knot[1:] > 1e-9 * slope.max()
    ).any():
        raise ValueError("The pieces must start at the knot 0 with the slope 1, and p' may not jump upwards.")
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
        is_own = type(self).__module__.startswith("penreg.")  # else its constructor is unknown
        return replace(
            needs, convex=len(pieces) == 1, table=_tabulate(pieces), sparse_share=ratio,
            takes_a_ridge=is_own and len(pieces) > 1 and "l1_ratio" in self._parameters and ratio == 1,
        )  # fmt: skip

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if len(settings) > 1 and settings.get("l1_ratio") == 1:
            del settings["l1_ratio"]
        return settings

    def _evaluate(self, size: Array, lam: Lam) -> tuple[Array, Array, Array]:
        ratio = self._single("l1_ratio")
        knots, slopes, bends, constants = _tabulate(self._pieces())
        sparse_lam = lam if ratio == 1 else ratio * lam
        piece = np.zeros(np.broadcast(size, lam).shape, dtype=np.intp)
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
        return self._evaluate(sizes(theta), lam)[0]

    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        return self._evaluate(sizes(theta), lam)[1]

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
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
    """The smoothly clipped absolute deviation penalty of Fan and Li, and the default.

    It shrinks like the lasso for coefficients below lambda. The shrinkage then fades, and is
    gone above ``a * lam``, so large effects are not biased. For a coefficient of absolute value
    t, the derivative of the penalty is::

        p'(t) = min(lam, max(a * lam - t, 0) / (a - 1))

    It is not convex, so a fit may be only a local minimum. ``penalty="scad"`` means ``SCAD()``.

    Parameters
    ----------
    a : float or sequence of float, default 3.7
        The multiple of lambda at which the shrinkage ends; above 2. The default is Fan and
        Li's. Given several values, ``fit`` chooses among them along with lambda.
    l1_ratio : float or sequence of float, default 1.0
        The share of lambda, from 0 to 1, that goes to SCAD. The rest goes to a ridge, which
        adds ``(1 - l1_ratio) * lam * t^2 / 2``. Several values are tuned like those of `a`.

    See Also
    --------
    MCP : A similar penalty, whose shrinkage starts to fade at once.
    Lasso : The limit as `a` grows.

    Examples
    --------
    A small estimate is dropped, a middling one is shrunk, and a large one is left alone:

    >>> import penreg
    >>> penreg.SCAD().threshold([0.5, 1.5, 3.0, 5.0], lam=1).round(2).tolist()
    [0.0, 0.5, 2.59, 5.0]

    To tune `a` along with lambda, give several values. The results hold the one that won:

    >>> data = penreg.datasets.load("prostate")
    >>> penreg.ols("lpsa ~ .", data, penalty=penreg.SCAD(a=[2.5, 3.7, 6])).fit("bic").penalty
    SCAD(a=3.7)
    """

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
    """The lasso, or L1 penalty.

    It pulls equally hard on coefficients of every size, so it drops the small ones and biases
    the large ones. It is convex, so a fit has no local minima. For a coefficient of absolute
    value t::

        p(t) = lam * t

    ``penalty="lasso"`` means ``Lasso()``.

    See Also
    --------
    SCAD, MCP, AdaptiveLasso : Penalties that bias large effects less.
    ElasticNet : A mixture with the ridge, for correlated columns.

    Examples
    --------
    Its rule is soft thresholding, which moves every estimate towards 0 by lambda:

    >>> import penreg
    >>> penreg.Lasso().threshold([0.5, 1.5, 3.0, 5.0], lam=1).tolist()
    [0.0, 0.5, 2.0, 4.0]
    """

    _name = "lasso"


class Hard(PiecewiseQuadratic):
    """The hard thresholding penalty.

    Its rule drops an estimate whose absolute value is at most lambda, and leaves any other
    alone. For a coefficient of absolute value t, the derivative of the penalty is::

        p'(t) = max(lam - t, 0)

    The rule jumps at lambda, so a small change in the data can change the fit a lot. The
    penalty is not convex. ``penalty="hard"`` means ``Hard()``.

    Examples
    --------
    >>> import penreg
    >>> penreg.Hard().threshold([0.5, 1.5, 3.0, 5.0], lam=1).tolist()
    [0.0, 1.5, 3.0, 5.0]
    """

    _name = "hard"

    def _pieces(self) -> Pieces:
        return (0.0, 1.0, -1.0), (1.0, 0.0, 0.0)


class ClippedL1(PiecewiseQuadratic):
    """The clipped L1 penalty: the lasso up to lambda, and constant beyond.

    For a coefficient of absolute value t::

        p(t) = lam * min(t, lam)

    Large effects are not shrunk, but the rule has a jump, which `SCAD` smooths away. The
    penalty is not convex. ``penalty="clipped_l1"`` means ``ClippedL1()``.

    Examples
    --------
    >>> import penreg
    >>> penreg.ClippedL1().threshold([0.5, 1.25, 3.0, 5.0], lam=1).tolist()
    [0.0, 0.25, 3.0, 5.0]
    """

    _name = "clipped_l1"

    def _pieces(self) -> Pieces:
        return (0.0, 1.0, 0.0), (1.0, 0.0, 0.0)


class MCP(PiecewiseQuadratic):
    """The minimax concave penalty.

    It pulls as hard as the lasso at 0. The pull then fades steadily, and is gone above
    ``gamma * lam``, so large effects are not biased. For a coefficient of absolute value t, the
    derivative of the penalty is::

        p'(t) = max(lam - t / gamma, 0)

    It is not convex, so a fit may be only a local minimum. ``penalty="mcp"`` means ``MCP()``.

    Parameters
    ----------
    gamma : float or sequence of float, default 3
        The multiple of lambda at which the shrinkage ends; above 1. Given several values,
        ``fit`` chooses among them along with lambda.
    l1_ratio : float or sequence of float, default 1.0
        The share of lambda, from 0 to 1, that goes to MCP. The rest goes to a ridge, which
        adds ``(1 - l1_ratio) * lam * t^2 / 2``. Several values are tuned like those of `gamma`.

    See Also
    --------
    SCAD : A similar penalty, which follows the lasso up to lambda.

    Examples
    --------
    >>> import penreg
    >>> penreg.MCP().threshold([0.5, 1.5, 3.0, 5.0], lam=1).round(2).tolist()
    [0.0, 0.75, 3.0, 5.0]
    """

    _name = "mcp"
    _parameters = ("gamma", "l1_ratio")

    def __init__(self, gamma: float | Sequence[float] = 3, l1_ratio: float | Sequence[float] = 1.0) -> None:
        self.gamma = tunable(gamma, lambda value: number("gamma", value, 1))
        self.l1_ratio = _l1_ratio(l1_ratio)

    def _pieces(self) -> Pieces:
        gamma = self._single("gamma")
        return (0.0, 1.0, -1 / gamma), (gamma, 0.0, 0.0)


class Ridge(ConvexPenalty):
    """The ridge, or squared L2 penalty.

    It shrinks every coefficient and drops none, which suits prediction from many weak or
    correlated effects. For a coefficient of absolute value t::

        p(t) = lam * t^2 / 2

    ``penalty="ridge"`` means ``Ridge()``.

    See Also
    --------
    ElasticNet : A mixture with the lasso, which also selects.

    Examples
    --------
    Its rule divides every estimate by ``1 + lam``:

    >>> import penreg
    >>> penreg.Ridge().threshold([0.5, 1.5, 3.0, 5.0], lam=1).tolist()
    [0.25, 0.75, 1.5, 2.5]
    """

    _name = "ridge"
    l1_ratio = 0.0


class ElasticNet(ConvexPenalty):
    """The elastic net, a mixture of the lasso and the ridge.

    The lasso part selects, and the ridge part shares an effect among correlated columns. For a
    coefficient of absolute value t::

        p(t) = lam * (l1_ratio * t + (1 - l1_ratio) * t^2 / 2)

    ``penalty="elastic_net"`` means ``ElasticNet()``.

    Parameters
    ----------
    l1_ratio : float or sequence of float, default 0.5
        The lasso's share, from 0 (the ridge) to 1 (the lasso). Given several values, ``fit``
        chooses among them along with lambda.

    Examples
    --------
    >>> import penreg
    >>> penreg.ElasticNet(0.5).threshold([0.5, 1.5, 3.0, 5.0], lam=1).round(2).tolist()
    [0.0, 0.67, 1.67, 3.0]
    """

    _name = "elastic_net"
    _parameters = ("l1_ratio",)

    def __init__(self, l1_ratio: float | Sequence[float] = 0.5) -> None:
        self.l1_ratio = _l1_ratio(l1_ratio)
