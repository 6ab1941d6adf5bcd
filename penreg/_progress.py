"""A progress bar that appears only for long work, and the one place that calls joblib."""

import sys
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from penreg._threads import one_blas_thread

Task = TypeVar("Task")
Result = TypeVar("Result")

DELAY_SECONDS = 2.0
_REPS_PER_TASK = 5
_thread = threading.local()


def someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts finished steps. Only the outermost count of the main thread is ever drawn."""

    def __init__(self, total: int, label: str, started: float | None = None) -> None:
        """`started` is when the work began, if these steps are only a part of it."""
        self._total, self._label = total, label
        self._done = 0
        self._bar: Any = None
        self._started = time.monotonic() if started is None else started
        self._outer: Progress | None = getattr(_thread, "progress", None)

    def __enter__(self) -> "Progress":
        _thread.progress = self
        return self

    def __exit__(self, *_: object) -> None:
        _thread.progress = self._outer
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        """Also called with 0, so that a long step can show the bar and take a stop request."""
        self._done += steps
        stop = getattr(_thread, "stop", None)
        if stop is not None and stop.is_set():
            raise KeyboardInterrupt
        if self._outer is not None:
            self._outer.advance(0)
        elif self._bar is not None:
            self._bar.update(steps)
        elif (
            time.monotonic() - self._started > DELAY_SECONDS
            and not getattr(_thread, "is_worker", False)
            and someone_is_watching()
        ):
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, desc=self._label, leave=False)


_stop_requests: dict[int, threading.Event] = {}


@one_blas_thread
def _run_task(function: Callable[[Task], Result], task: Task, batch: int) -> Result:
    # Ctrl-C reaches only the main thread; worker threads learn of it through this event.
    before = getattr(_thread, "stop", None), getattr(_thread, "is_worker", False)
    _thread.stop, _thread.is_worker = before[0] or _stop_requests.get(batch), True
    try:
        return function(task)
    finally:
        _thread.stop, _thread.is_worker = before


def parallel_map(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None, label: str,
    prefer: str = "processes", in_place: bool = False,
) -> list[Result]:  # fmt: skip
    """`function` of every task, in order, on whichever joblib backend is active.

    With `in_place` the tasks are changed by it, and so must stay in this process.
    """
    from joblib import Parallel, delayed

    options = {"prefer": prefer, "require": "sharedmem" if in_place else None}
    if getattr(_thread, "is_worker", False):
        n_jobs = 1  # the outer loop already fills the workers
    stop = threading.Event()
    _stop_requests[id(stop)] = stop
    results = []
    try:
        with Progress(len(tasks), label) as progress:
            try:
                run = Parallel(n_jobs=n_jobs, return_as="generator", **options)
            except ValueError:  # a backend that cannot hand results over one at a time
                run = Parallel(n_jobs=n_jobs, **options)
            for result in run(delayed(_run_task)(function, task, id(stop)) for task in tasks):
                results.append(result)
                progress.advance()
    finally:
        stop.set()
        del _stop_requests[id(stop)]
    return results


def _run_reps(
    function: Callable[[np.random.SeedSequence], Result], seeds: list[np.random.SeedSequence]
) -> list[Result]:
    return [function(seed) for seed in seeds]


def seeded_map(
    function: Callable[[np.random.SeedSequence], Result], reps: int, seed: int, n_jobs: int | None, label: str
) -> list[Result]:
    """`function` of each repetition's own seed, so that the outcomes do not depend on `n_jobs`."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    tasks = [seeds[first : first + _REPS_PER_TASK] for first in range(0, reps, _REPS_PER_TASK)]
    return [
        each for part in parallel_map(partial(_run_reps, function), tasks, n_jobs, label) for each in part
    ]
