"""The cross-validated lasso of a quantile, beside conquer's."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from benchmarks.speed.cells import milliseconds, ratio
from benchmarks.speed.processes import Run, in_turns, stored
from benchmarks.speed.settings import Settings, Tables, table_of
from benchmarks.workloads import Workload

QUANTILES = [
    (Workload(10_000, 50), 0.5),
    (Workload(10_000, 50), 0.9),
    (Workload(400, 500), 0.5),
    (Workload(200, 2_000), 0.5),
    (Workload(200, 2_000), 0.9),
]


def like_conquers_grid(n: int, p: int, q: float) -> np.ndarray:
    """It has 50 lambdas, from 2 down to 0.05 times the score that noise columns pass one time in ten."""
    return np.geomspace(2, 0.05, 50) * -ndtri(0.05 / p) * np.sqrt(q * (1 - q) / n)


def cell(run: Run) -> str:
    return run.problem or f"{milliseconds(run)} ({len(run.arrays['lams'])})"


def quantile_row(settings: Settings, workload: Workload, q: float) -> dict[str, str]:
    data, cells = settings.data(workload), {}
    with stored("quantile", **data | {"lams": like_conquers_grid(*data["X"].shape, q)}) as folder:
        for grid in ("own", "given"):
            run = partial(settings.packages.run, folder=folder, family="quantile", grid=grid, q=str(q))
            calls = {
                "penreg": partial(run, "penreg", "quantile_cv"),
                "conquer": partial(run, "conquer", "cv"),
            }
            ours, theirs = in_turns(calls).values()
            cells[f"penreg, {grid} grid"] = f"{ratio(ours, theirs)} {cell(ours)}"
            cells[f"conquer, {grid} grid"] = cell(theirs)
    return cells


def tables(settings: Settings) -> Tables:
    rows = {f"{each.n:,} by {each.p:,}, q = {q}": quantile_row(settings, each, q) for each, q in QUANTILES}
    return {"quantile": table_of(rows)}
