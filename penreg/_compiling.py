"""How kernels are compiled: cached on disk where that is possible, free of the GIL, and announced."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache

# Reordered sums let loops use vector instructions; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_INTERNAL: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""  # another package's may have none
        if not self.announced and module.startswith("penreg."):
            self.announced = True
            print("penreg: compiling its inner loops, once; this takes a few seconds.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. The cache watches one file, so keep it beside them."""
    return numba.njit(**_INTERNAL)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper for inner loops. Inlined, it costs no reference counting of its arrays."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


class _OptionalCache(FunctionCache):
    """A cache that cannot be read or written, as on a full disk, costs a compile and nothing more."""

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # so that the next compile can be kept
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            super().save_overload(*args)


def kernel(function: Callable[..., Any]) -> Any:
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # neither the package's folder nor the user's cache can be written
        compiled._cache = _OptionalCache(function)
    return compiled
