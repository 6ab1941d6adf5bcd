"""penreg by itself: growth with size, sparse data, wide formulas, start-up, subsets and debiasing."""

import os
import shutil
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import penreg
from benchmarks.coverage import CASES
from benchmarks.peers.with_penreg import path, with_constant
from benchmarks.speed.settings import Settings, Tables
from benchmarks.workloads import Workload, generate

OURS = "import penreg; print(penreg.ols('lpsa ~ .', penreg.datasets.load('prostate')).fit({}).summary())"
STATSMODELS = """import pandas, statsmodels.formula.api as smf
data = pandas.read_csv('datasets/prostate.csv')
print(smf.ols('lpsa ~ ' + ' + '.join(data.columns[:-1]), data).fit().summary())"""
SPARSE = """import time, numpy as np, penreg
from benchmarks.peers.timing import memory
from scipy import sparse
rng = np.random.default_rng(0)
entries = rng.standard_normal(2_500_000), rng.integers(50_000, size=(2, 2_500_000))
X = sparse.csc_array(entries, (50_000, 50_000))
y = X[:, ::5000] @ (np.linspace(1, 0.3, 10) / np.sqrt(0.001)) + rng.standard_normal(50_000)
X = sparse.hstack([np.ones((50_000, 1)), X], format='csc')
started = time.perf_counter()
path = penreg.PenalizedOLS(y, X, penalty='lasso').fit_path()
seconds, peak = time.perf_counter() - started, memory('VmHWM') / 1e6
print(f'{seconds:.1f} s, {peak:.0f} MB for the whole process, {len(path.lams)} lambdas, '
      f'{np.count_nonzero(path.params[-1]):,} coefficients at the last, '
      f'optimality {path.optimality.max():.0e}')"""


def best(work: Callable[[], object], repeats: int = 3) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def path_seconds(workload: Workload) -> float:
    data = with_constant(generate(workload))
    return best(lambda: path(data, workload.family), 4)


def start_up() -> dict[str, str]:
    """On a copy of the package, so that nothing of it is cached at first."""
    root = Path(penreg.__file__).parent.parent
    with tempfile.TemporaryDirectory() as folder:
        for name in ("penreg", "datasets"):
            shutil.copytree(root / name, Path(folder) / name, ignore=shutil.ignore_patterns("__pycache__"))
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

        def script(code: str, repeats: int) -> float:
            return best(
                lambda: subprocess.run(
                    [sys.executable, "-c", code], cwd=folder, env=environment, check=True, capture_output=True
                ),
                repeats,
            )

        theirs, first, later = script(STATSMODELS, 5), script(OURS.format(""), 1), script(OURS.format(""), 5)
        compiling = script(OURS.format("method='cd'"), 1) - later
    return {
        "A script that fits and prints the prostate data, over statsmodels' OLS": (
            f"{later / theirs:.2f}; {first / theirs:.2f} on its first run"
        ),
        "The one-time compile for `cd`": f"{compiling:.1f} s",
    }


def tables(settings: Settings) -> Tables:
    if settings.quick:  # these tasks have no small form
        return {}
    warnings.simplefilter("ignore", penreg.PenregWarning)
    growth = {
        "rows (20,000 to 200,000 x 100)": (Workload(20_000, 100), Workload(200_000, 100)),
        "rows, logistic (5,000 to 50,000 x 100)": (
            Workload(5_000, 100, "binomial"),
            Workload(50_000, 100, "binomial"),
        ),
        "columns (200 x 5,000 to 50,000)": (
            Workload(200, 5_000, last=0.05),
            Workload(200, 50_000, last=0.05),
        ),
    }
    rows = {
        f"Ten times the {name}": f"{path_seconds(large) / path_seconds(small):.1f} times the time"
        for name, (small, large) in growth.items()
    }
    rows["Sparse lasso path, 50,000 x 50,000 at density 0.001"] = subprocess.check_output(
        [sys.executable, "-c", SPARSE], text=True
    ).strip()
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 20_001))).add_prefix("x")
    rows["Building `y ~ .` on 200 x 20,000"] = f"{best(lambda: penreg.ols('x0 ~ .', frame)):.2f} s"
    rows |= start_up()
    for label, beta in (("three signals", np.r_[3, 1.5, 2, np.zeros(27)]), ("all weak", np.full(30, 0.1))):
        model = penreg.simulation.Design(beta, 200, intercept=True).draw().model()
        slower = max(best(lambda: model.fit_best_subset(criterion), 1) for criterion in ("aic", "bic"))  # noqa: B023
        rows[f"Best subset, linear, 200 x 30, {label}"] = f"{slower:.2f} s"
    model = (
        penreg.simulation.Design(
            np.r_[1, 0.5, 0.3, 0.1, np.zeros(8)], 1000, "binomial", rho=0.9, intercept=True
        )
        .draw()
        .model()
    )
    rows["Best subset, logistic, 1,000 x 12"] = f"{best(model.fit_best_subset):.2f} s"
    rows["Debiasing 300 coefficients, n 100"] = (
        f"{best(CASES['B'].design.draw().model().fit().debiased):.2f} s"
    )
    return {"scale": pd.DataFrame({"Measured": rows}).rename_axis("Task")}
