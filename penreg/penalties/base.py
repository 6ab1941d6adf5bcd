"""What every penalty offers, and what a user's subclass inherits."""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import choose
from penreg._typing import Array

Lam: TypeAlias = float | Array
BUILT_IN: dict[str, type[Penalty]] = {}  # by name; a class of the package enters by setting `_name`


def tunable(given: Any, check: Callable[[Any], float]) -> Any:
    """One checked number, or a tuple of them to be tuned along with lambda."""
    if isinstance(given, str) or np.ndim(given) == 0:
        return check(given)
    values = tuple(dict.fromkeys(check(value) for value in given))
    if not values:
        check(given)
    return values if len(values) > 1 else values[0]


def sizes(theta: ArrayLike) -> Array:
    return np.abs(np.asarray(theta, dtype=float))


@dataclass(frozen=True, eq=False)
class Needs:
    """What a penalty declares of itself. The rest of the package asks this, and never the penalty's class."""

    selects: bool  # it sets coefficients to zero
    convex: bool = False
    has_group_form: bool = True
    shares_among_copies: bool = False  # between two copies of a column only a sparse penalty is indifferent
    table: Array | None = None  # its pieces if it is piecewise quadratic, which coordinate descent needs
    sparse_share: float = 1.0  # the share of lambda that is not a ridge
    takes_a_ridge: bool = False  # it lets large coefficients go, unless it is given an `l1_ratio`
    empty_margin: float = 1e3  # if it never selects, the grid starts at this multiple of the lasso's top
    first_fit_weights: Callable[[Array], Array] | None = None  # of lambda, from an unpenalized fit's sizes
    keeps_signs: bool = False  # of that fit
    exponent: float | None = None  # the q of lam * t^q; up to 1, the default is the one-step estimator
    lam_is_critical_value: bool = False  # of z, as in TCS, which is on the log-likelihood's scale


class Penalty(ABC):
    """The base class of penalties. Subclass it to define your own.

    A penalty is a function ``p(t; lam)`` of a coefficient's absolute value t. Its derivative
    ``p'(t; lam)`` says how hard it pulls that coefficient towards 0. If the derivative is
    positive at t = 0, small coefficients become exactly 0, and so the penalty selects variables.

    A subclass defines `value` and `derivative`, for an array ``theta`` and one number ``lam``.
    It inherits `threshold`, and any model can then fit it by local quadratic approximation
    (LQA). To save such a fit, define the class in a module that can be imported.

    See Also
    --------
    SCAD, MCP, Lasso, Ridge, ElasticNet : The commonest of the built-in penalties.
    penreg.theory.check_penalty : Test a penalty for Fan and Li's three properties.

    Examples
    --------
    The penalty ``lam * log(1 + t)`` pulls less hard as a coefficient grows:

    >>> import numpy as np
    >>> import penreg
    >>> class Log(penreg.Penalty):
    ...     def value(self, theta, lam):
    ...         return lam * np.log1p(np.abs(theta))
    ...
    ...     def derivative(self, theta, lam):
    ...         return lam / (1 + np.abs(theta))
    >>> data = penreg.datasets.load("prostate")
    >>> penreg.ols("lpsa ~ .", data, penalty=Log()).fit("bic").selected
    ['lcavol', 'lweight', 'svi']
    """

    _name: ClassVar[str]
    _parameters: ClassVar[tuple[str, ...]] = ()  # the attributes that are printed, saved and tuned

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_name" in vars(cls) and cls.__module__.startswith("penreg."):
            BUILT_IN[cls._name] = cls

    @abstractmethod
    def value(self, theta: ArrayLike, lam: Lam) -> Array:
        """Evaluate the penalty, ``p(|theta|; lam)``.

        Parameters
        ----------
        theta : float or array_like
            Coefficients, of either sign.
        lam : float
            Lambda, 0 or more.

        Returns
        -------
        float or ndarray
            The penalty of each coefficient, in the shape of `theta`.
        """

    @abstractmethod
    def derivative(self, theta: ArrayLike, lam: Lam) -> Array:
        """Evaluate ``p'(|theta|; lam)``, the pull of the penalty towards 0.

        The derivative is taken in the absolute value of `theta`, and from the right at 0.

        Parameters
        ----------
        theta : float or array_like
            Coefficients, of either sign.
        lam : float
            Lambda, 0 or more.

        Returns
        -------
        float or ndarray
            The derivative at each coefficient, in the shape of `theta`.
        """

    def threshold(self, z: ArrayLike, lam: Lam) -> Array:
        """Apply the thresholding rule, which turns an unpenalized estimate into a penalized one.

        The rule gives the theta that minimizes ``(z - theta)^2 / 2 + p(|theta|; lam)``. That is the
        penalized least squares estimate where the columns are uncorrelated and have variance 1.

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
        size = sizes(z)[..., None]
        low, high = np.zeros_like(size), size
        # Each pass keeps the two cells around the best of 200: a global search, then a zoom.
        for _ in range(3):
            grid = low + (high - low) * np.linspace(0, 1, 201)
            best = np.argmin((size - grid) ** 2 / 2 + self.value(grid, lam), axis=-1)[..., None]
            low = np.take_along_axis(grid, np.maximum(best - 1, 0), -1)
            high = np.take_along_axis(grid, np.minimum(best + 1, 200), -1)
        at_zero = best == 0
        for _ in range(40):
            middle = (low + high) / 2
            rising = middle + self.derivative(middle, lam) > size
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
        return (np.sign(z) * np.where(at_zero & (low == 0), 0.0, high)[..., 0])[()]

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}({settings})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def _needs(self) -> Needs:
        """For one value of each parameter; see `_candidates`."""
        selects = bool(self.derivative(np.zeros(1), 1.0)[0] > 0)
        return Needs(selects, shares_among_copies=getattr(self, "l1_ratio", 1) != 1)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameters}

    def _candidates(self) -> list[Penalty]:
        """One penalty for each combination of the parameters that were given as sequences."""
        choices = {name: value for name, value in self._settings().items() if isinstance(value, tuple)}
        candidates = []
        for values in itertools.product(*choices.values()):
            candidates.append(copy.copy(self))
            vars(candidates[-1]).update(zip(choices, values))
        return candidates

    def _single(self, name: str) -> float:
        value = getattr(self, name)
        if isinstance(value, tuple):
            raise ValueError(f"{self!r} holds several values of {name}; give one to evaluate it.")
        return value

    def _is_built_in(self) -> bool:
        return all(
            method.__module__.startswith("penreg.") for method in (type(self).value, type(self).derivative)
        )

    def _terms(self, size: Array, lam: Array) -> tuple[Array, Array, Array]:
        """Value, first and second derivative, for `size` >= 0 and a `lam` of the same shape."""
        size, lam = np.broadcast_arrays(size, lam)
        value, slope, bend = np.zeros((3, *size.shape))
        for one_lam in np.unique(lam[lam > 0]):
            here = lam == one_lam
            at = size[here]
            step = 1e-6 * np.where(at > 0, at, one_lam)
            with np.errstate(divide="ignore", invalid="ignore"):
                value[here] = self.value(at, float(one_lam))
                slope[here] = self.derivative(at, float(one_lam))
                bend[here] = (self.derivative(at + step, float(one_lam)) - slope[here]) / step
        return value, slope, np.where(np.isfinite(bend), bend, 0.0)


def as_penalty(penalty: str | Penalty) -> Penalty:
    """A penalty of our own, so that later changes to the caller's object change no model."""
    if isinstance(penalty, Penalty):
        return copy.copy(penalty)
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise TypeError(f"penalty must be an object, not a class: write {penalty.__name__}(...).")
    if isinstance(penalty, str) and penalty.lower() == "lq":
        raise ValueError("The Lq penalty needs its exponent: write penalty=penreg.Lq(0.5).")
    return BUILT_IN[choose("penalty", penalty, [name for name in BUILT_IN if name != "lq"])]()
