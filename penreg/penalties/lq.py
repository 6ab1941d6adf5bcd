"""The Lq (bridge) penalty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import number
from penreg._typing import Array
from penreg.penalties.base import Lam, Needs, Penalty, sizes, tunable


def _checked_q(value: Any) -> float:
    number("q", value, 0)
    return number("q", value, 0, 2, closed=True)


class Lq(Penalty):
    """p(t) = lam * t^q, for 0 < q <= 2. It selects variables where q <= 1."""

    _name = "lq"
    _parameters = ("q",)

    def __init__(self, q: float | Sequence[float]) -> None:
        self.q = tunable(q, _checked_q)

    def _needs(self) -> Needs:
        q = self._single("q")
        return Needs(selects=q <= 1, shares_among_copies=q > 1, exponent=q)

    def value(self, theta: ArrayLike, lam: Lam) -> Array:
        """lam * |theta|^q."""
        return lam * sizes(theta) ** self._single("q")

    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        """lam * q * |theta|^(q - 1), which is infinite at 0 where q < 1."""
        q = self._single("q")
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(lam > 0, lam * q * sizes(theta) ** (q - 1), 0.0)[()]

    def _terms(self, size: Array, lam: Array) -> tuple[Array, Array, Array]:
        if not self._is_built_in():
            return super()._terms(size, lam)
        slope = self.derivative(size, lam)
        bend = (self.q - 1) * np.divide(slope, size, out=np.zeros_like(slope), where=size > 0)
        return self.value(size, lam), slope, bend
