"""The time and the peak memory of a call. `run.R` follows the same rules."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

LONG_SECONDS = 5  # a run this long is not repeated
FEWEST_RUNS, MOST_RUNS, ENOUGH_SECONDS = 2, 30, 0.5


def memory(name: str) -> float:
    """In bytes, from Linux's account of this process."""
    if sys.platform != "linux":
        return float("nan")
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024.0 * next(int(line.split()[1]) for line in lines if line.startswith(name))


@contextmanager
def compilations() -> Iterator[list]:
    """A list of what numba compiles meanwhile, if it is in use."""
    if "numba" not in sys.modules:
        yield []
        return
    from numba.core.event import install_recorder

    with install_recorder("numba:compile") as recorder:
        yield recorder.buffer


def one_run(before: Callable[[], Any], call: Callable[[Any], Any]) -> tuple[dict[str, float], Any]:
    begun = perf_counter()
    given = before()
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    resident, started = memory("VmRSS"), perf_counter()
    result = call(given)
    ended, peak = perf_counter(), memory("VmHWM")
    figures = {"seconds": ended - started, "spent": ended - begun}
    return figures | {"peak": peak - resident, "process_peak": peak}, result


def measure(before: Callable[[], Any], call: Callable[[Any], Any]) -> tuple[dict[str, float], Any]:
    """The best time of `call(before())`, with the memory and the result of its first run."""
    with compilations() as compiled:
        figures, result = one_run(before, call)
    if compiled:  # the warm-up missed a kernel
        figures, result = one_run(before, call)
    times, is_long = [figures["seconds"]], figures.pop("spent") > LONG_SECONDS
    while not is_long and len(times) < (FEWEST_RUNS if sum(times) > ENOUGH_SECONDS else MOST_RUNS):
        times.append(one_run(before, call)[0]["seconds"])
    return figures | {"seconds": min(times)}, result
