"""The default fit in two processes at once, over the same fit alone."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from threading import Barrier
from unittest import mock

import numpy as np

from benchmarks.peers.with_penreg import model_of, with_constant
from benchmarks.speed.processes import LONGEST_SECONDS
from benchmarks.speed.settings import Settings, Tables, table_of
from benchmarks.workloads import WORKLOADS

WORKLOAD, ROUNDS = "tall-poisson", 3


def fit_times(data: dict, start_together: Barrier) -> list[float]:
    data, times = with_constant(data), []
    for _ in range(1 + ROUNDS):
        start_together.wait(LONGEST_SECONDS)
        started = time.perf_counter()
        model_of(data, WORKLOADS[WORKLOAD].family).fit()
        times.append(time.perf_counter() - started)
    return times[1:]  # the first warms up


def typical_seconds(data: dict, processes: int) -> float:
    """The median over rounds of the slower process. The best time would hide what is looked for."""
    context = multiprocessing.get_context("spawn")
    defaults = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    with (
        mock.patch.dict(os.environ, defaults, clear=True),
        context.Manager() as manager,
        ProcessPoolExecutor(processes, context) as pool,
    ):
        times = list(pool.map(fit_times, [data] * processes, [manager.Barrier(processes)] * processes))
    return float(np.median(np.max(times, axis=0)))


def tables(settings: Settings) -> Tables:
    data = settings.data(WORKLOADS[WORKLOAD])
    alone, together = typical_seconds(data, 1), typical_seconds(data, 2)
    row = {
        "Ratio": f"**{together / alone:.2f}**",
        "Two at once": f"{together:.2f} s",
        "Alone": f"{alone:.2f} s",
    }
    return {"busy": table_of({WORKLOAD: row})}
