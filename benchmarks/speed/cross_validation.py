"""`fit("cv")` and the default `fit()` beside five-fold `cv.glmnet`, on default grids and on a given one."""

from functools import partial
from pathlib import Path

from benchmarks.speed.cells import length_and_optimality, milliseconds, ratio
from benchmarks.speed.processes import Packages, Run, in_turns, stored
from benchmarks.speed.settings import Settings, Tables, table_of


def row(packages: Packages, folder: Path, family: str, grid: str, data: dict) -> dict[str, str]:
    def cell(run: Run, penalty: str) -> str:
        return run.problem or f"{milliseconds(run)} ({length_and_optimality(run, family, penalty, data)})"

    fit = partial(packages.run, "penreg", "fit", folder, family=family, grid=grid)
    calls = {
        "lasso": partial(fit, rule="cv", penalty="lasso"),
        "glmnet": partial(packages.run, "glmnet", "cv", folder, family=family, grid=grid),
        "scad": partial(fit, rule="cv", penalty="scad"),
    }
    runs = in_turns(calls | {"default": fit} if grid == "own" else calls)
    lasso, glmnet, scad = (runs[name] for name in calls)
    cells = {
        'Lasso `fit("cv")`': f"{ratio(lasso, glmnet)} {cell(lasso, 'lasso')}",
        'SCAD `fit("cv")`': f"{ratio(scad, glmnet)} {cell(scad, 'scad')}",
    }
    if grid == "own":
        default = runs["default"]  # it may add a ridge or Jeffreys' term, which `optimality` does not know
        cells["`fit()`"] = f"{ratio(default, glmnet)} {milliseconds(default)}"
    return cells | {"`cv.glmnet`": cell(glmnet, "lasso")}


def tables(settings: Settings) -> Tables:
    rows: dict[str, dict] = {"own": {}, "given": {}}
    for name, family, data in settings.workloads():
        with stored(name, **data) as folder:
            for grid, lines in rows.items():
                lines[name] = row(settings.packages, folder, family, grid, data)
    return {f"cv, {grid} grid": table_of(lines) for grid, lines in rows.items()}
