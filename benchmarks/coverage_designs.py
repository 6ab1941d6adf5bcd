"""The designs of the coverage study. docs/coverage.md describes them."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import penreg
from penreg.simulation import Design

CLUSTERS = np.repeat(np.arange(20), 5)
RIBOFLAVIN_GENES, RIBOFLAVIN_NOISE = ["YXLD_at", "YOAB_at", "LYSC_at"], 0.535
NOT_COLUMNS = {
    "riboflavin": ["y"],
    "sorlie": ["time", "status"],
    "eyedata": ["trim32"],
    "growth": ["Outcome", "intercept"],
}


@dataclass
class Case:
    design: Design
    fit: dict[str, Any] = field(default_factory=dict)
    survival: bool = False
    lam: str | None = None  # the rule of the fit whose own intervals are measured too


def case(beta: np.ndarray, n: int, model: str = "linear", settings: Any = None, **design: Any) -> Case:
    survival = model == "cox"
    drawn = Design(beta, n, "linear" if survival else model, intercept=True, **design)
    return Case(drawn, survival=survival, **(settings or {}))


def coefficients(p: int, **nonzero: float) -> np.ndarray:
    """coefficients(8, b1=3) has 3 in its first place."""
    beta = np.zeros(p)
    beta[[int(name[1:]) - 1 for name in nonzero]] = list(nonzero.values())
    return beta


def placed(p: int, values: list[float], seed: int | None = None) -> np.ndarray:
    """In the first places or, given a seed, scattered."""
    beta, count = np.zeros(p), len(values)
    beta[
        np.arange(count) if seed is None else np.random.default_rng(seed).choice(p, count, replace=False)
    ] = values
    return beta


def heteroscedastic(rng: np.random.Generator, X: np.ndarray) -> np.ndarray:
    return np.sqrt((X[:, 0] ** 2 + X[:, 1] ** 2) / 2) * rng.standard_normal(len(X))


def heavy_tails(rng: np.random.Generator, X: np.ndarray) -> np.ndarray:
    return rng.standard_t(3, len(X))


def half_shared(rng: np.random.Generator, n: int, *width: int) -> np.ndarray:
    """Standard normal rows, with half of their variance common to a cluster."""
    return (rng.standard_normal((20, *width))[CLUSTERS] + rng.standard_normal((n, *width))) / np.sqrt(2)


def serial(rng: np.random.Generator, n: int, *width: int) -> np.ndarray:
    """Standard normal rows, each correlated 0.5 with the one before."""
    return lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal((n + 30, *width)), axis=0)[30:]


def dependent_rows(draw: Callable[..., np.ndarray], p: int) -> dict[str, Callable[..., np.ndarray]]:
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(p), range(p)))).T
    return {"covariates": lambda rng, n: draw(rng, n, p) @ root, "errors": lambda rng, X: draw(rng, len(X))}


def in_blocks(rho: float, blocks: int, p: int, rng: np.random.Generator, n: int) -> np.ndarray:
    shared = np.repeat(rng.standard_normal((n, blocks)), p // blocks, axis=1)
    return np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.standard_normal((n, p))


@cache
def real_data(name: str) -> pd.DataFrame | None:
    """None if the file is not in the folder that PENREG_EXTERNAL_DATA names."""
    path = Path(os.environ.get("PENREG_EXTERNAL_DATA", "absent"), f"{name}.csv")
    return pd.read_csv(path) if path.exists() else None


def on_real_columns(
    name: str, values: list[float] | None, model: str = "linear", seed: int | None = None, **design: Any
) -> Case | None:
    """Without `values`, the effects are those that least squares gives the riboflavin data's known genes."""
    if (data := penreg.datasets.load(name) if name == "meats" else real_data(name)) is None:
        return None
    columns = data.iloc[:120, :100] if name == "meats" else data.drop(columns=NOT_COLUMNS[name])
    X = ((columns - columns.mean()) / columns.std(ddof=0)).to_numpy()
    beta = placed(X.shape[1], values or [], seed)
    if values is None:
        genes = columns.columns.get_indexer(RIBOFLAVIN_GENES)
        beta[genes] = np.linalg.lstsq(X[:, genes], data["y"] - data["y"].mean())[0] / RIBOFLAVIN_NOISE
    return case(beta, len(X), model, covariates=lambda rng, n: X, **design)


A, B = coefficients(8, b1=3, b2=0.25, b5=0.15), coefficients(300, b1=3, b2=0.25, b5=0.15, b20=1, b40=-0.5)
LOGISTIC = {"b1": 1.5, "b2": 0.3, "b5": 0.2, "b12": -1}
COUNTS = {"b1": 0.8, "b2": 0.1, "b5": 0.06, "b12": -0.4}
HAZARDS = {"b1": 1, "b2": 0.15, "b5": 0.1, "b12": -0.5}
MIXED, POSITIVE = [1, -0.6, 0.5, 0.4, 0.3], [1, 0.5, 0.5, 0.3, 0.3]
DEFAULT = {"lam": "auto"}
BY_CLUSTER = {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}}}
HAC = {"fit": {"cov_type": "HAC"}}

CASES = {
    "A": case(A, 100, settings=DEFAULT),
    "B": case(B, 100, settings=DEFAULT),
    "C logistic, p 20": case(coefficients(20, **LOGISTIC), 400, "binomial", DEFAULT),
    "C logistic, p 500": case(coefficients(500, **LOGISTIC), 400, "binomial"),
    "C Poisson, p 20": case(coefficients(20, **COUNTS), 400, "poisson", DEFAULT),
    "C Poisson, p 500": case(coefficients(500, **COUNTS), 400, "poisson"),
    "Cox, p 20": case(coefficients(20, **HAZARDS), 400, "cox", DEFAULT),
    "Cox, p 500": case(coefficients(500, **HAZARDS), 400, "cox"),
    "D heteroscedastic": case(A, 100, settings=DEFAULT, errors=heteroscedastic),
    "D clustered": case(A, 100, "linear", BY_CLUSTER | DEFAULT, **dependent_rows(half_shared, 8)),
    "D clustered, p 300": case(B, 100, "linear", BY_CLUSTER, **dependent_rows(half_shared, 300)),
    "D heavy tails": case(A, 100, settings=DEFAULT, errors=heavy_tails),
    "D heavy tails, Huber": case(A, 100, "robust", DEFAULT, errors=heavy_tails),
    "D HAC": case(A, 200, "linear", HAC | DEFAULT, **dependent_rows(serial, 8)),
    "D HAC, p 300": case(B, 200, "linear", HAC, **dependent_rows(serial, 300)),
    "E": case(np.zeros(50), 100),
    "Weak, linear": case(placed(300, [0.3] * 12, 11), 100),
    "Weak, logistic": case(placed(100, [0.5, -0.5] * 5, 12), 300, "binomial"),
    "Correlation 0.5": case(placed(300, POSITIVE), 100, covariates=partial(in_blocks, 0.5, 1, 300)),
    "Correlation 0.8": case(placed(300, [0.5] * 10), 100, covariates=partial(in_blocks, 0.8, 1, 300)),
    "Ten blocks": case(placed(300, [0.5] * 10), 100, covariates=partial(in_blocks, 0.7, 10, 300)),
}
# Built when they are asked for, since their files may be absent.
REAL_CASES: dict[str, Callable[[], Case | None]] = {
    f"{name.capitalize()}{label}": partial(on_real_columns, name, values, model)
    for name, values in (("riboflavin", None), ("sorlie", MIXED), ("eyedata", POSITIVE))
    for label, model in (("", "linear"), (", logistic", "binomial"), (", Cox", "cox"))
} | {
    "Sorlie, Huber": partial(on_real_columns, "sorlie", MIXED, "robust", errors=heavy_tails),
    "Sorlie, scattered": partial(on_real_columns, "sorlie", MIXED, seed=21),
    "Eyedata, scattered": partial(on_real_columns, "eyedata", POSITIVE, seed=22),
    "Growth, scattered": partial(on_real_columns, "growth", POSITIVE, seed=23),
    "Meats, scattered": partial(on_real_columns, "meats", POSITIVE, seed=24),
}
