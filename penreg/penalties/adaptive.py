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
        """Evaluate the penalty, ``lam * |theta| / |initial|^gamma``.

        For the garrote, gamma is 1.

        Parameters
        ----------
        theta : float or array_like
            Coefficients, of either sign.
        lam : float
            Lambda, 0 or more.
        initial : float or array_like, default 1.0
            The unpenalized estimates of the same coefficients.

        Returns
        -------
        float or ndarray
            The penalty of each coefficient.
        """
        return super().value(theta, lam * self._weights(initial))

    def derivative(self, theta: ArrayLike, lam: Lam, initial: ArrayLike = 1.0) -> Array:
        """Evaluate the pull of the penalty towards 0, ``lam / |initial|^gamma``.

        For the garrote, gamma is 1.

        Parameters
        ----------
        theta : float or array_like
            Coefficients. The pull is the same for every size.
        lam : float
            Lambda, 0 or more.
        initial : float or array_like, default 1.0
            The unpenalized estimates of the same coefficients.

        Returns
        -------
        float or ndarray
            The derivative at each coefficient.
        """
        return super().derivative(theta, lam * self._weights(initial))

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
        """Apply the thresholding rule, which turns an unpenalized estimate into a penalized one.

        Here `z` also sets the weight, so the rule is ``sign(z) * max(|z| - lam / |z|^gamma, 0)``.
        For the garrote, gamma is 1.

        Parameters
        ----------
        z : float or array_like
            Unpenalized estimates.
        lam : float
            Lambda, 0 or more.

        Returns
        -------
        float or ndarray
            The penalized estimates, in the shape of `z`.
        """
        return np.sign(z) * np.maximum(sizes(z) - lam * self._weights(z), 0.0) + 0.0


class AdaptiveLasso(Reweighted):
    """Zou's adaptive lasso, which penalizes an effect less if a first fit finds it large.

    Let t be a coefficient's absolute value, and t0 that in the unpenalized fit. Then::

        p(t) = lam * t / t0^gamma

    The model makes the first fit itself, with a light ridge if no unpenalized fit exists.
    ``penalty="adaptive_lasso"`` means ``AdaptiveLasso()``.

    Parameters
    ----------
    gamma : float or sequence of float, default 1
        The power of the weights; above 0. Given several values, ``fit`` chooses among them
        along with lambda.

    See Also
    --------
    Garrote : The case gamma = 1, with no change of sign allowed.

    Examples
    --------
    The larger an estimate is, the less it is shrunk:

    >>> import penreg
    >>> penreg.AdaptiveLasso().threshold([0.5, 1.5, 3.0, 5.0], lam=1).round(2).tolist()
    [0.0, 0.83, 2.67, 4.8]
    """

    _name = "adaptive_lasso"
    _parameters = ("gamma",)

    def __init__(self, gamma: float | Sequence[float] = 1) -> None:
        self.gamma = tunable(gamma, lambda value: number("gamma", value, 0))


class Garrote(Reweighted):
    """Breiman's nonnegative garrote, which rescales the unpenalized estimates.

    Each coefficient is its unpenalized estimate times a factor c >= 0, at the cost ``lam * c``.
    So no sign can change. With t the coefficient's absolute value, and t0 that of its
    unpenalized estimate::

        p(t) = lam * t / t0

    It cannot be used with ``penalty_groups``. ``penalty="garrote"`` means ``Garrote()``.

    See Also
    --------
    AdaptiveLasso : The same weights, with signs that are free to change.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("prostate")
    >>> penreg.ols("lpsa ~ .", data, penalty=penreg.Garrote()).fit("bic").selected
    ['lcavol', 'lweight', 'svi']
    """

    _name = "garrote"

    def _needs(self) -> Needs:
        return replace(super()._needs(), keeps_signs=True, has_group_form=False)
