"""Hands a workload to each package in a process of its own, and collects what was measured."""

import json
import math
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.peers.timing import LONG_SECONDS

ROOT = Path(__file__).parents[2]
R_PACKAGES = ("glmnet", "ncvreg", "conquer")
LONGEST_SECONDS, ROUNDS = 300, 3


@dataclass
class Run:
    seconds: float = math.nan
    peak: float = math.nan  # bytes beyond what the process held before the call
    process_peak: float = math.nan
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    problem: str | None = None  # why there are no figures


class Packages:
    """Starts the packages that this machine has. `pythons` names the Python of those that live elsewhere."""

    def __init__(self, pythons: dict[str, str] | None = None) -> None:
        self._pythons = pythons or {}
        self._installed = {"penreg": True}
        self.failures: list[str] = []

    def _python(self, package: str) -> str:
        return self._pythons.get(package, sys.executable)

    def has(self, package: str) -> bool:
        if package not in self._installed:
            check = [self._python(package), "-c", f"import {package}"]
            if package in R_PACKAGES:
                check = ["Rscript", "-e", f"library({package})"]
            try:
                self._installed[package] = subprocess.run(check, capture_output=True).returncode == 0
            except OSError:
                self._installed[package] = False
            if not self._installed[package]:
                print(f"{package} is not installed", flush=True)
        return self._installed[package]

    def run(self, package: str, call: str, folder: Path, **options: str) -> Run:
        """One that fails or never ends is recorded as such, so that the rest of a long run is not lost."""
        if not self.has(package):
            return Run(problem="not installed")
        command = [self._python(package), "-m", "benchmarks.peers.run"]
        if package in R_PACKAGES:
            command = ["Rscript", "benchmarks/peers/run.R"]
        settings = [f"{name}={value}" for name, value in options.items()]
        label = " ".join([f"{folder.name}:", package, call, *(setting[:30] for setting in settings)])
        command += [package, call, str(folder), *settings]
        for file in folder.glob("out/*"):
            file.unlink()
        try:
            done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=LONGEST_SECONDS)
        except subprocess.TimeoutExpired:
            run = Run(problem=f"stopped after {LONGEST_SECONDS} s")
        else:
            if done.returncode:
                self.failures.append(f"{label} ended with status {done.returncode}:\n{done.stderr}")
                run = Run(problem="failed")
            else:
                arrays = {file.stem: np.fromfile(file) for file in folder.glob("out/*")}
                run = Run(**json.loads(done.stdout.splitlines()[-1]), arrays=arrays)
        print(f"{label}: {run.problem or f'{run.seconds:.3g} s'}", flush=True)
        return run


def in_turns(calls: Mapping[str, Callable[[], Run]]) -> dict[str, Run]:
    """Each call's first run, with its best time. Taking turns, the calls share a machine's slow spells."""
    runs = {name: call() for name, call in calls.items()}
    repeated = [name for name, run in runs.items() if run.seconds <= LONG_SECONDS]
    for name in repeated * (ROUNDS - 1):
        runs[name] = replace(runs[name], seconds=float(np.fmin(runs[name].seconds, calls[name]().seconds)))
    return runs


@contextmanager
def stored(name: str, frame: pd.DataFrame | None = None, **arrays: np.ndarray) -> Iterator[Path]:
    """A folder with the input, in forms that R and other versions of pandas read."""
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / name
        (folder / "out").mkdir(parents=True)
        for key, values in arrays.items():
            np.asarray(values, dtype=float).tofile(folder / f"{key}.bin")
        if frame is not None:
            columns = {column: frame[column].to_numpy() for column in frame}
            with open(folder / "frame.pickle", "wb") as file:
                pickle.dump((columns, list(frame.select_dtypes("category"))), file, protocol=5)
        yield folder
