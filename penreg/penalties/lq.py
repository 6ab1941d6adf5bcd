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
    """The Lq, or bridge, penalty.

    For a coefficient of absolute value t::

        p(t) = lam * t^q

    It selects variables where q <= 1, and ``fit`` then gives the one-step estimator by default;
    pass ``method="lqa"`` to iterate to a stationary point. Where q < 1 the penalty is not
    convex, and its derivative at 0 is infinite. Coordinate descent cannot fit it.

    Parameters
    ----------
    q : float or sequence of float
        The exponent, above 0 and at most 2. Given several values, ``fit`` chooses among them
        along with lambda.

    See Also
    --------
    PriorRule : A formula for lambda that was made for this penalty.

    Examples
    --------
    >>> import penreg
    >>> penreg.Lq(0.5).value([0.0, 1.0, 4.0], lam=1).tolist()
    [0.0, 1.0, 2.0]
    >>> data = penreg.datasets.load("prostate")
    >>> res = penreg.ols("lpsa ~ .", data, penalty=penreg.Lq(0.5)).fit("bic")
    >>> res.method, res.selected
    ('onestep', ['lcavol', 'lweight', 'lbph', 'svi'])
    """

    _name = "lq"
    _parameters = ("q",)

    def __init__(self, q: float | Sequence[float]) -> None:
        self.q = tunable(q, _checked_q)

    def _needs(self) -> Needs:
        q = self._single("q")
        return Needs(selects=q <= 1, shares_among_copies=q > 1, exponent=q)

    def value(self, theta: ArrayLike, lam: Lam) -> Array:
        return lam * sizes(theta) ** self._single("q")

    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        q = self._single("q")
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(lam > 0, lam * q * sizes(theta) ** (q - 1), 0.0)[()]

    def _terms(self, size: Array, lam: Array) -> tuple[Array, Array, Array]:
        if not self._is_built_in():
            return super()._terms(size, lam)
        slope = self.derivative(size, lam)
        bend = (self.q - 1) * np.divide(slope, size, out=np.zeros_like(slope), where=size > 0)
        return self.value(size, lam), slope, bend
