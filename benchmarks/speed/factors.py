"""A Poisson model of a frame with large factors, beside glum, and at ten times the rows."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.cells import megabytes, ratio, seconds
from benchmarks.speed.processes import Packages, Run, stored
from benchmarks.speed.settings import Settings, Tables, table_of

ROWS, LEVELS = 500_000, (5, 12, 22, 50, 200)
QUICK_ROWS, QUICK_LEVELS = 1_000, (3, 5)


def frame_of(n: int, levels: tuple[int, ...]) -> pd.DataFrame:
    """The effects have a generator of their own, so that they are the same at every size."""
    effects, rng = np.random.default_rng(0), np.random.default_rng(1)
    columns, eta = {}, np.zeros(n)
    for count in levels:
        codes = rng.integers(count, size=n)
        columns[f"f{count}"] = pd.Categorical.from_codes(codes, range(count))
        eta += (effects.normal(0, 0.3, count) * (effects.random(count) < 0.3))[codes]
    for j, coefficient in enumerate(np.r_[0.3, -0.2, 0.1, np.zeros(7)]):
        columns[f"x{j}"] = rng.standard_normal(n)
        eta += coefficient * columns[f"x{j}"]
    return pd.DataFrame(columns | {"y": rng.poisson(np.exp(eta - 1))})


def penreg_runs(packages: Packages, folder: Path) -> dict[str, Run]:
    model = {"family": "poisson", "formula": "y ~ .", "grid": "own"}
    return {
        "Lasso `fit_path()`": packages.run("penreg", "path", folder, penalty="lasso", method="auto", **model),
        "`fit()`": packages.run("penreg", "fit", folder, **model),
    }


def glum_run(packages: Packages, folder: Path, ours: Run) -> Run:
    """100 lambdas over the range of penreg's path."""
    if ours.problem:
        return Run(problem="not run")
    np.geomspace(*ours.arrays["lams"][[0, -1]], 100).tofile(folder / "lams.bin")
    return packages.run("glum", "path", folder, family="poisson")


def row(run: Run, comparison: str) -> dict[str, str]:
    return {
        "Ratio": comparison,
        "Time": seconds(run),
        "Lambdas": "" if run.problem else str(len(run.arrays["lams"])),
        "Peak beyond the input": megabytes(run.peak),
        "Peak of the process": megabytes(run.process_peak),
    }


def tables(settings: Settings) -> Tables:
    n, levels = (QUICK_ROWS, QUICK_LEVELS) if settings.quick else (ROWS, LEVELS)
    with stored("factors", frame_of(n, levels)) as folder:
        ours = penreg_runs(settings.packages, folder)
        glum = glum_run(settings.packages, folder, ours["Lasso `fit_path()`"])
    with stored("factors-larger", frame_of(10 * n, levels)) as folder:
        larger = penreg_runs(settings.packages, folder)
    beside_glum = {label: row(run, ratio(run, glum)) for label, run in ours.items()}
    growth = {label: row(run, ratio(run, ours[label])) for label, run in larger.items()}
    return {
        "factors": table_of(beside_glum | {"glum's lasso path": row(glum, "")}, f"{n:,} rows"),
        "factors, ten times the rows": table_of(growth, f"{10 * n:,} rows"),
    }
