"""The multinomial lasso's path beside glmnet's and adelie's, at the same lambdas."""

from functools import partial

import numpy as np
from scipy.special import softmax

from benchmarks.speed.cells import milliseconds, ratio
from benchmarks.speed.processes import Run, in_turns, stored
from benchmarks.speed.settings import Settings, Tables, table_of
from benchmarks.workloads import Workload

CLASSES = 4
WORKLOADS = [Workload(20_000, 100), Workload(500, 5_000, last=0.2), Workload(200, 5_000, last=0.05)]
PEERS = {"grouped": ["glmnet", "adelie"], "ungrouped": ["glmnet"]}


def sizes(values: np.ndarray, kind: str) -> np.ndarray:
    """What the penalty acts on, for a matrix with a column for each class."""
    return np.linalg.norm(values, axis=1, keepdims=True) if kind == "grouped" else np.abs(values)


def with_classes(X: np.ndarray, last: float, kind: str) -> dict[str, np.ndarray]:
    """Each of ten columns favours one class."""
    n, p = X.shape
    beta, k = np.zeros((p, CLASSES)), np.arange(10)
    beta[np.linspace(0, p - 1, 10).astype(int), k % CLASSES] = np.linspace(1, 0.3, 10) * (-1) ** k
    y = (X @ beta + np.random.default_rng(1).gumbel(size=(n, CLASSES))).argmax(axis=1)
    top = sizes(X.T @ np.eye(CLASSES)[y] / n, kind).max()
    return {"X": X, "y": y, "lams": np.geomspace(top, last * top, 100)}


def optimality(kind: str, data: dict[str, np.ndarray], lams: np.ndarray, coefs: np.ndarray) -> float:
    """The worst violation on a path. `coefs` is by lambda, column and class, with the intercepts first."""
    X, worst = data["X"], 0.0
    for lam, table in zip(lams, coefs.reshape(len(lams), -1, CLASSES)):
        slopes = (softmax(table[0] + X @ table[1:], axis=1) - np.eye(CLASSES)[data["y"]]) / len(X)
        size = sizes(table[1:], kind)
        unbalanced = sizes(X.T @ slopes + lam * table[1:] / np.where(size > 0, size, 1), kind)
        worst = max(worst, (unbalanced - lam * (size == 0)).max(), np.abs(slopes.sum(axis=0)).max())
    return worst / lams[0]


def cell(run: Run, kind: str, data: dict[str, np.ndarray]) -> str:
    if run.problem:
        return run.problem
    lams = run.arrays["lams"]
    return f"{milliseconds(run)} ({len(lams)}, {optimality(kind, data, lams, run.arrays['coefs']):.0e})"


def row(settings: Settings, workload: Workload, kind: str) -> dict[str, str]:
    data = with_classes(settings.data(workload)["X"], workload.last, kind)
    with stored("multinomial", **data) as folder:
        run = partial(settings.packages.run, call="classes", folder=folder, family="multinomial", kind=kind)
        runs = in_turns({package: partial(run, package) for package in ["penreg", *PEERS[kind]]})
    cells = {package: cell(each, kind, data) for package, each in runs.items()}
    return {"Ratio": ratio(*runs.values()), **cells, "adelie": cells.get("adelie", "")}


def tables(settings: Settings) -> Tables:
    rows = {
        f"{each.n:,} by {each.p:,}, {kind}": row(settings, each, kind) for each in WORKLOADS for kind in PEERS
    }
    return {"multinomial": table_of(rows)}
