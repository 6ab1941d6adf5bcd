"""How the tables write a measurement."""

import math

import numpy as np

from benchmarks.speed.processes import Run
from benchmarks.workloads import optimality


def milliseconds(run: Run) -> str:
    return run.problem or f"{1000 * run.seconds:.{1 if run.seconds < 0.1 else 0}f}"


def seconds(run: Run) -> str:
    return run.problem or f"{run.seconds:.2f} s"


def megabytes(size: float) -> str:
    return "" if math.isnan(size) else f"{size / 1e6:,.0f} MB"


def ratio(ours: Run, *peers: Run) -> str:
    """Over the fastest of the peers that finished."""
    times = [peer.seconds for peer in peers if peer.problem is None]
    return f"**{ours.seconds / min(times):.2f}**" if times and ours.problem is None else ""


def length_and_optimality(run: Run, family: str, penalty: str, data: dict[str, np.ndarray]) -> str:
    """At the lambdas that the run itself used."""
    lams = run.arrays["lams"]
    worst = optimality(family, penalty, data | {"lams": lams}, run.arrays["coefs"].reshape(len(lams), -1))
    return f"{len(lams)}, {worst:.0e}"
