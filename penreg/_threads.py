"""Holds BLAS at one thread while penreg computes, and gives the user's own setting back.

A fit makes thousands of small BLAS calls. Each waits for its slowest thread, so on a busy machine more
threads make the fit several times slower, and on an idle one they gain little.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, wraps
from inspect import isfunction
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own copy of BLAS, so that it is found below)
from threadpoolctl import LibController, OpenBLASController, ThreadpoolController

P = ParamSpec("P")
R = TypeVar("R")
Class = TypeVar("Class", bound=type)

# BLAS's threads wait for each other every few hundred rows of a Gram matrix, so its width decides what a busy
# machine costs. On two busy cores, two threads took about 35 times as long as one at 100 columns, 3.5 times
# at 500, and at most 1.4 times from 1,000 on.
WIDE_GRAM, LARGE_GRAM = 1_000, 1e9  # columns, and rows times columns squared


def _is_set_per_thread(library: LibController) -> bool:
    uses_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or (uses_openmp and sys.platform != "win32")


@cache
def _libraries(per_thread: bool) -> list[LibController]:
    return [library for library in _all_libraries() if _is_set_per_thread(library) == per_thread]


@cache
def _all_libraries() -> list[LibController]:
    """Found once, on first use: the search takes longer than a small fit."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: LibController, count: int) -> None:
    library.set_num_threads(count)
    # Otherwise threadpoolctl ignores every other thread from now on, and the last one out could not restore.
    OpenBLASController.clear_controlling_thread()


class _Limit:
    """One thread for some libraries, while anyone holds it. Both steps are safe to repeat."""

    def __init__(self, per_thread: bool) -> None:
        self.per_thread = per_thread
        self.lock = threading.RLock()
        self.holders: set[int] = set()
        self.users_counts: dict[LibController, int] = {}

    def hold(self) -> None:
        with self.lock:
            self.holders.add(threading.get_ident())
            for library in _libraries(self.per_thread):
                count = library.get_num_threads() or 1
                if count > 1:
                    self.users_counts[library] = count
                    _set_threads(library, 1)

    def release(self) -> None:
        with self.lock:
            self.holders.discard(threading.get_ident())
            if not self.holders:
                for library, count in self.users_counts.items():
                    if library.get_num_threads() == 1:  # anything else is a newer choice of the user's
                        _set_threads(library, count)
                self.users_counts.clear()


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.limit = _Limit(per_thread=True)
        self.is_holding = False


_process_limit, _this_thread = _Limit(per_thread=False), _ThisThread()


def _hold() -> None:
    _this_thread.is_holding = True
    _process_limit.hold()
    _this_thread.limit.hold()


def _release() -> None:
    _this_thread.is_holding = False
    _this_thread.limit.release()
    _process_limit.release()


def _forget_other_threads() -> None:
    """They do not exist in a forked child, so they would never let go of the lock or the limit."""
    _process_limit.lock = threading.RLock()
    _process_limit.holders &= {threading.get_ident()}
    if not _process_limit.holders:
        _process_limit.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def one_blas_thread(function: Callable[P, R]) -> Callable[P, R]:
    @wraps(function)
    def limited(*args: P.args, **keywords: P.kwargs) -> R:
        if _this_thread.is_holding:
            return function(*args, **keywords)
        try:
            _hold()
            return function(*args, **keywords)
        finally:
            try:
                _release()
            except KeyboardInterrupt:  # it came in the middle of restoring
                _release()
                raise

    limited.holds_blas = True  # type: ignore[attr-defined]
    return limited


def _limited_once(function: Any) -> Any:
    return function if hasattr(function, "holds_blas") else one_blas_thread(function)


def one_blas_thread_in_methods(cls: Class) -> Class:
    """`one_blas_thread` on the public methods and properties of a class, and of its bases in penreg.

    Class methods are left alone, since `from_formula` counts frames to find its caller.
    """
    for owner in (base for base in cls.__mro__ if base is cls or base.__module__.startswith("penreg.")):
        for name, member in list(vars(owner).items()):
            if isinstance(member, cached_property):  # also private ones, which pickling may compute
                member.func = _limited_once(member.func)
            elif isinstance(member, property) and not name.startswith("_"):
                setattr(owner, name, member.getter(_limited_once(member.fget)))
            elif isfunction(member) and not name.startswith("_"):
                setattr(owner, name, _limited_once(member))
    return cls


@contextmanager
def users_threads() -> Iterator[None]:
    """The user's own setting for a while, unless another thread is at work in penreg."""
    was_holding = _this_thread.is_holding
    try:
        _release()
        yield
    finally:
        if was_holding:
            _hold()


def threads_for_gram(rows: int, columns: int) -> AbstractContextManager[None]:
    """For X'X: the user's own threads if X is wide and large, and otherwise no change."""
    return users_threads() if columns >= WIDE_GRAM and rows * columns**2 >= LARGE_GRAM else nullcontext()


def on_users_threads(function: Callable[[Any], R], parts: Sequence[Any]) -> list[R]:
    """`function` of each part, on as many threads as BLAS had, unless another thread is at work in penreg.

    Unlike those of BLAS, these threads meet only once and never spin, so a busy machine does not hurt them.
    """
    with _process_limit.lock:
        counts = [*_process_limit.users_counts.values(), *_this_thread.limit.users_counts.values()]
        workers = min(min(counts, default=1), len(parts)) if len(_process_limit.holders) == 1 else 1
    if workers == 1:
        return [function(part) for part in parts]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(one_blas_thread(function), parts))
