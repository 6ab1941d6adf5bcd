"""A linear model with two absorbed effects, beside pyfixest."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.cells import megabytes, ratio, seconds
from benchmarks.speed.processes import Run, stored
from benchmarks.speed.settings import Settings, Tables, table_of

ROWS, COLUMNS, LEVELS = 1_000_000, 50, {"a": 50_000, "b": 1_000}
QUICK_DIVISOR = 100
FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(COLUMNS))


def frame_of(divisor: int) -> pd.DataFrame:
    rng, n = np.random.default_rng(0), ROWS // divisor
    columns = {name: rng.integers(count // divisor, size=n) for name, count in LEVELS.items()}
    effects = sum(rng.standard_normal(count)[columns[name]] for name, count in LEVELS.items())
    y = effects + rng.standard_normal(n)
    for j, coefficient in enumerate(np.r_[1, -0.5, 0.3, -0.2, 0.1, np.zeros(COLUMNS - 5)]):
        columns[f"x{j}"] = 0.5 * effects + rng.standard_normal(n)
        y += coefficient * columns[f"x{j}"]
    return pd.DataFrame(columns | {"y": y})


def largest_difference(ours: Run, theirs: Run, name: str) -> str:
    return (
        ours.problem or theirs.problem or f"{np.abs(ours.arrays[name] / theirs.arrays[name] - 1).max():.0e}"
    )


def tables(settings: Settings) -> Tables:
    with stored("absorb", frame_of(QUICK_DIVISOR if settings.quick else 1)) as folder:
        run = partial(settings.packages.run, call="absorbed", folder=folder, formula=FORMULA, absorb="a + b")
        ours, theirs = run("penreg"), run("pyfixest")
        clustered = run("penreg", cluster="a"), run("pyfixest", cluster="a")
    times = {
        label: {"Ratio": comparison, "Time": seconds(each), "Peak beyond the input": megabytes(each.peak)}
        for label, each, comparison in (("`fit()`", ours, ratio(ours, theirs)), ("`feols`", theirs, ""))
    }
    differences = {
        label: {"Largest relative difference from pyfixest": largest_difference(*clustered, name)}
        for label, name in (("Estimates", "params"), ("Clustered standard errors", "bse"))
    }
    return {"absorb": table_of(times, "Call"), "absorb, agreement": table_of(differences, "With no penalty")}
