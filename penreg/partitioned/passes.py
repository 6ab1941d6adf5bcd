"""One pass over a Dask DataFrame: a job runs on every partition, and its results are added up.

A pass is a graph of pure tasks, added in a fixed order. So any scheduler gives the same sums, and a cluster
makes up for a lost worker by running its tasks again.
"""

import time
import uuid
import warnings
from collections.abc import Callable, Hashable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import silenced
from penreg._progress import Progress, someone_is_watching
from penreg._runs import runs
from penreg._threads import one_blas_thread
from penreg._typing import Frame
from penreg.partitioned.sums import ByKey, added

Job = Callable[[pd.DataFrame, int], Any]  # of a partition and its number
Finish = Callable[[Hashable, Any], Any]  # of a table's name, and a part of it that holds its keys whole
Graph = dict[Any, Any]

_FAN_IN = 4
_IDLE_SECONDS = 30  # after so long without a pass, the next one belongs to other work


@one_blas_thread
def _run(job: Job, number: int, frame: pd.DataFrame) -> Any:
    try:
        with silenced(), np.errstate(all="ignore"):
            return job(frame, number) if len(frame) else None
    except ValueError as error:
        error.args = (f"{error} This was found in partition {number}.",)
        raise


@one_blas_thread
def _total(*parts: Any) -> Any:
    with np.errstate(all="ignore"):
        return reduce(added, parts, None)


def _split(count: int, part: tuple[Any, dict[Hashable, ByKey]] | None) -> list[Any]:
    """The plain sums stay with the first bucket."""
    sums, tables = part or (None, {})
    pieces = {name: table.split(count) for name, table in tables.items()}
    return [
        (None if bucket else sums, {name: each[bucket] for name, each in pieces.items() if each[bucket]})
        for bucket in range(count)
    ]


@one_blas_thread
def _finished(
    finish: Finish, part: tuple[Any, dict[Hashable, ByKey]] | None
) -> tuple[Any, dict[Hashable, Any]]:
    sums, tables = part or (None, {})
    with np.errstate(all="ignore"):
        return sums, {name: finish(name, table) for name, table in tables.items()}


def _marker(_: object) -> None:
    """Tells that a partition is done, without keeping its result."""


class _Plan:
    def __init__(self, graph: Graph) -> None:
        self.graph, self._token = dict(graph), uuid.uuid4().hex

    def task(self, name: str, function: Callable[..., Any], *keys: Hashable) -> Hashable:
        key = (f"penreg-{name}-{self._token}", len(self.graph))
        self.graph[key] = (function, *keys)
        return key

    def reading(self, function: Callable[..., Any], key: Hashable) -> Hashable:
        """One task reads a partition and uses it, so that no partition waits in memory or is spilled."""
        from dask.task_spec import Task

        return self.task("sums", function, self.graph[key] if isinstance(self.graph[key], Task) else key)

    def level(self, keys: list[Hashable]) -> list[Hashable]:
        return [self.task("add", _total, *keys[some]) for some in runs(len(keys), _FAN_IN)]

    def total(self, keys: list[Hashable]) -> Hashable:
        while len(keys) > 1:
            keys = self.level(keys)
        return keys[0]

    def by_bucket(self, keys: list[Hashable], finish: Finish, buckets: int) -> list[Hashable]:
        """Tables meet bucket by bucket, so that no worker holds all the keys."""
        if (buckets := min(buckets, len(keys))) == 1:
            return [self.task("finish", partial(_finished, finish), self.total(keys))]
        split = [self.task("split", partial(_split, buckets), key) for key in self.level(keys)]
        pieces = [[self.task("piece", partial(_piece, b), key) for key in split] for b in range(buckets)]
        return [self.task("finish", partial(_finished, finish), self.total(each)) for each in pieces]


def _piece(bucket: int, pieces: list[Any]) -> Any:
    return pieces[bucket]


class Clock:
    """Numbers the passes of one piece of work, whose length decides whether they show a bar."""

    def __init__(self) -> None:
        self.started = self.ended = -np.inf
        self.passes = 0

    def progress(self, partitions: int) -> Progress:
        if time.monotonic() - self.ended > _IDLE_SECONDS:
            self.started, self.passes = time.monotonic(), 0
        self.passes += 1
        return Progress(partitions, f"pass {self.passes}", self.started)


class Partitions:
    def __init__(self, frame: Frame, clock: Clock) -> None:
        optimized = frame.optimize()
        self._frame, self._clock = frame, clock
        self._graph, self._keys = dict(optimized.__dask_graph__()), optimized.__dask_keys__()

    def __len__(self) -> int:
        return len(self._keys)

    def total(self, job: Job, finish: Finish | None = None, buckets: int = 1) -> Any:
        """The sum of the job's results; None if there are no rows.

        Given `finish`, the job gives a pair: sums, and a dict of `ByKey` tables. Each table is then replaced
        by the sum of `finish` over its buckets.
        """
        plan = _Plan(self._graph)
        parts = [plan.reading(partial(_run, job, number), key) for number, key in enumerate(self._keys)]
        result = plan.total(parts if finish is None else plan.by_bucket(parts, finish, buckets))
        markers = [plan.task("done", _marker, key) for key in parts] if someone_is_watching() else []
        try:
            with self._clock.progress(len(parts)) as progress, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # a wide model's matrices
                return self._computed(plan.graph, result, markers, progress)
        finally:
            self._clock.ended = time.monotonic()

    def _computed(self, graph: Graph, result: Hashable, markers: list[Hashable], progress: Progress) -> Any:
        from dask.base import get_scheduler
        from dask.callbacks import Callback

        get, marked = get_scheduler(collections=[self._frame]), set(markers)
        if not markers:
            return get(graph, [result])[0]
        if not hasattr(getattr(get, "__self__", None), "gather"):
            with Callback(posttask=lambda key, *_: progress.advance(key in marked)):
                return get(graph, [result, *markers])[0]
        from distributed import as_completed

        total, *futures = get(graph, [result, *markers], sync=False)
        for _ in as_completed(futures, loop=total.client.loop, raise_errors=False):
            progress.advance()
        return total.result()
