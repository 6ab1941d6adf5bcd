"""Lassos whose weights come from a first, unpenalized estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import number
from penreg._typing import Array
from penreg.penalties.base import Lam, Needs, sizes, tunable
from penreg.penalties.piecewise import ConvexPenalty


class Reweighted(ConvexPenalty):
    """p(t) = lam * t / |initial|^gamma."""

    gamma: Any = 1.0

    def _needs(self) -> Needs:
        return replace(super()._needs(), first_fit_weights=self._weights)

    def _weights(self, initial: ArrayLike) -> Array:
        """Capped, so that a first estimate of 0 gives no 0 * inf."""
        return 1 / np.maximum(sizes(initial) ** self._single("gamma"), 1e-100)

    def value(self, theta: ArrayLike, lam: Lam, initial: ArrayLike = 1.0) -> Array:
        """lam * |theta| / |initial|^gamma."""
        return super().value(theta, lam * self._weights(initial))

    def derivative(self, theta: ArrayLike, lam: Lam, initial: ArrayLike = 1.0) -> Array:
        """lam / |initial|^gamma."""
        return super().derivative(theta, lam * self._weights(initial))

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
        """sign(z) * max(|z| - lam / |z|^gamma, 0): z is its own first estimate."""
        return np.sign(z) * np.maximum(sizes(z) - lam * self._weights(z), 0.0) + 0.0


class AdaptiveLasso(Reweighted):
    """Zou's adaptive lasso: weights 1 / |b0|^gamma from the unpenalized estimate b0."""

    _name = "adaptive_lasso"
    _parameters = ("gamma",)

    def __init__(self, gamma: float | Sequence[float] = 1) -> None:
        self.gamma = tunable(gamma, lambda value: number("gamma", value, 0))


class Garrote(Reweighted):
    """Breiman's nonnegative garrote: b = c * b0 with c >= 0, at the penalty lam * sum(c)."""

    _name = "garrote"

    def _needs(self) -> Needs:
        return replace(super()._needs(), keeps_signs=True, has_group_form=False)
