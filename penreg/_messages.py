"""Warnings, and the argument checks whose errors list the remedy."""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from inspect import currentframe, signature
from typing import Any, ParamSpec, TypeVar

from statsmodels.tools import sm_exceptions

P = ParamSpec("P")
R = TypeVar("R")


class PenregWarning(UserWarning):
    """A warning about the data or the fit.

    Every warning from penreg is of this class, so one filter covers them all. The warnings of
    a fit are also kept in its results' ``notes``, and printed under the summary.
    """


class ConvergenceWarning(PenregWarning, sm_exceptions.ConvergenceWarning):
    """A warning that a fit stopped before it reached a minimum.

    The results' ``optimality`` says how far off it is, and a larger ``maxiter`` may help. This
    is a subclass of `PenregWarning`, and of statsmodels' warning of the same name.
    """


class SeparationWarning(PenregWarning, sm_exceptions.PerfectSeparationWarning):
    """A warning that some columns predict part of the outcome perfectly.

    Their coefficients then have no finite maximum likelihood estimate. The default ``fit()``
    adds Jeffreys' term to get a finite one; see the model's argument ``firth``. This is a
    subclass of `PenregWarning`, and of statsmodels' ``PerfectSeparationWarning``.
    """


_silenced: ContextVar[bool] = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """No warnings from penreg in this thread; unlike a warnings filter, it leaves other threads alone."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[Warning] = PenregWarning) -> None:
    """Warn at the caller's own line, however deep inside the package this is."""
    if _silenced.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], limit: int = 12) -> str:
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def unknown(what: str, value: Any, choices: Iterable[Any]) -> str:
    """The text of an error for a value that is none of the choices."""
    options = list(choices)
    close = difflib.get_close_matches(str(value), [str(option) for option in options[:2000]], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {what} {value!r}.{hint} The choices are {listing(options, 30) or 'none'}."


def choose(what: str, value: Any, choices: Iterable[str]) -> str:
    """The choice that `value` names, in any letter case."""
    options = list(choices)
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise ValueError(unknown(what, value, options))


def reject_unknown(given: Iterable[str], known: Sequence[str], what: str = "argument") -> None:
    for name in given:
        if name not in known:
            raise TypeError(unknown(what, name, known))


def lists_its_arguments(**hints: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """An unknown keyword gets an error with the known ones, or with its hint if it belongs elsewhere."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        known = [name for name in signature(function).parameters if name != "self"]

        @wraps(function)
        def checked(*args: P.args, **keywords: P.kwargs) -> R:
            for name in hints.keys() & keywords.keys():
                if keywords.pop(name) is not None:
                    raise TypeError(hints[name])
            reject_unknown(keywords, known)
            return function(*args, **keywords)

        return checked

    return decorate


def whole_number(what: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(what: str, value: Any, low: float, high: float = math.inf, closed: bool = False) -> float:
    """`value` as a finite float between the bounds, which it may equal only if `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if math.isfinite(x) and (low <= x <= high if closed else low < x < high):
            return x
    if high < math.inf:
        wanted = f"from {low:g} to {high:g}" if closed else f"strictly between {low:g} and {high:g}"
    else:
        wanted = f"of at least {low:g}" if closed else f"above {low:g}"
    raise ValueError(f"{what} must be a finite number {wanted}, not {value!r}.")


def flag(what: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{what} must be True or False, not {value!r}.")
    return bool(value)
