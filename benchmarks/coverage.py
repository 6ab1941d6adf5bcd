"""How often 95% intervals cover the truth: `python -m benchmarks.coverage`. See docs/inference.md."""

import argparse
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import penreg
from benchmarks.pages import DOCS, publish
from penreg.simulation import Design

CLUSTERS = np.repeat(np.arange(20), 5)


def coefficients(p: int, **nonzero: float) -> np.ndarray:
    """coefficients(8, b1=3) has 3 in its first place."""
    beta = np.zeros(p)
    beta[[int(name[1:]) - 1 for name in nonzero]] = list(nonzero.values())
    return beta


def heteroscedastic(rng: np.random.Generator, X: np.ndarray) -> np.ndarray:
    return np.sqrt((X[:, 0] ** 2 + X[:, 1] ** 2) / 2) * rng.standard_normal(len(X))


def half_shared(rng: np.random.Generator, *width: int) -> np.ndarray:
    """Standard normal rows, with half of their variance common to a cluster."""
    return (rng.standard_normal((20, *width))[CLUSTERS] + rng.standard_normal((100, *width))) / np.sqrt(2)


def clustered_columns(rng: np.random.Generator, n: int) -> np.ndarray:
    return half_shared(rng, 8) @ np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(8), range(8)))).T


@dataclass
class Case:
    design: Design
    lam: str = "auto"
    fit: Any = None
    zeros: int | None = None  # how many zero coefficients to debias in each data set; all by default
    survival: bool = False


def case(beta: np.ndarray, n: int, model: str = "linear", settings: Any = None, **design: Any) -> Case:
    return Case(Design(beta, n, model, intercept=True, **design), **(settings or {}))


A = coefficients(8, b1=3, b2=0.25, b5=0.15)
LOGISTIC, COUNTS = (
    {"b1": 1.5, "b2": 0.3, "b5": 0.2, "b12": -1},
    {"b1": 0.8, "b2": 0.1, "b5": 0.06, "b12": -0.4},
)
HAZARDS = {"b1": 1, "b2": 0.15, "b5": 0.1, "b12": -0.5}
MANY = {"lam": "ebic", "zeros": 30}
BY_CLUSTER = {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}}}
CASES = {
    "A": case(A, 100),
    "B": case(coefficients(300, b1=3, b2=0.25, b5=0.15, b20=1, b40=-0.5), 100),
    "C logistic, p 20": case(coefficients(20, **LOGISTIC), 400, "binomial"),
    "C logistic, p 500": case(coefficients(500, **LOGISTIC), 400, "binomial", MANY),
    "C Poisson, p 20": case(coefficients(20, **COUNTS), 400, "poisson"),
    "C Poisson, p 500": case(coefficients(500, **COUNTS), 400, "poisson", MANY),
    "D heteroscedastic": case(A, 100, errors=heteroscedastic),
    "D clustered": case(
        A, 100, "linear", BY_CLUSTER, errors=lambda rng, X: half_shared(rng), covariates=clustered_columns
    ),
    "D heavy tails": case(A, 100, errors=lambda rng, X: rng.standard_t(3, len(X))),
    "D heavy tails, Huber": case(A, 100, "robust", errors=lambda rng, X: rng.standard_t(3, len(X))),
    "E": case(np.zeros(50), 100),
    "Cox, p 20": case(coefficients(20, **HAZARDS), 400, settings={"survival": True}),
}


def one_data_set(case: Case, rep: int) -> np.ndarray:
    """Rows: debiased covers, its width, selected at FDR 0.1, the sandwich covers."""
    warnings.simplefilter("ignore", penreg.PenregWarning)
    data, rng = case.design.draw([0, rep]), np.random.default_rng([1, rep])
    model, beta, slopes = data.model(), data.beta, np.arange(1, len(data.beta))
    if case.survival:
        event, censoring = rng.exponential(np.exp(-data.X @ beta)), rng.exponential(2.0, len(data.y))
        model = penreg.PenalizedCox(np.minimum(event, censoring), data.X[:, 1:], event <= censoring)
        beta, slopes = beta[1:], slopes - 1
    null = slopes[beta[slopes] == 0]
    terms = np.union1d(
        np.flatnonzero(beta), null if case.zeros is None else rng.choice(null, case.zeros, replace=False)
    )
    fit = model.fit(case.lam, **(case.fit or {}))
    debiased = fit.debiased(terms)
    low, high = debiased.conf_int().T
    naive = np.nan_to_num(fit.conf_int()[terms]).T  # a dropped coefficient's interval is the point 0
    truth, found = beta[terms], np.full((4, len(beta)), np.nan)
    found[:, terms] = (
        (low <= truth) & (truth <= high), high - low,  debiased.adjusted_pvalues() <= 0.1,
        (naive[0] <= truth) & (truth <= naive[1]),
    )  # fmt: skip
    return found[:, slopes]


def measure(case: Case, reps: int, n_jobs: int) -> dict[str, str]:
    outcomes = Parallel(n_jobs)(delayed(one_data_set)(case, rep) for rep in range(reps))
    covers, widths, discovered, naive = np.stack(outcomes, axis=1)
    signal = case.design.beta != 0
    false_share = discovered[:, ~signal].sum(axis=1) / np.maximum(discovered.sum(axis=1), 1)

    def each(covered: np.ndarray) -> str:
        return ", ".join(f"{100 * share:.1f}" for share in covered[:, signal].mean(axis=0))

    return {
        "Nonzero coefficients": ", ".join(f"{value:g}" for value in case.design.beta[signal]),
        "Debiased covers them, %": each(covers),
        "Sandwich covers them, %": each(naive),
        "Debiased covers zeros, %": f"{100 * np.nanmean(covers[:, ~signal]):.1f}",
        "Mean width": f"{np.nanmean(widths):.3f}",
        "FDR at 0.1": "" if case.zeros else f"{false_share.mean():.3f}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names start like this")
    parser.add_argument("--write", action="store_true", help="put the table in docs/inference.md")
    options = parser.parse_args(arguments)
    rows = {}
    for name in [name for name in CASES if name.startswith(tuple(options.only))]:
        started = time.perf_counter()
        rows[name] = measure(CASES[name], options.reps, options.jobs)
        print(
            f"{name} ({time.perf_counter() - started:.0f} s): {' | '.join(rows[name].values())}", flush=True
        )
    publish(
        DOCS / "inference.md" if options.write else None,
        "coverage",
        pd.DataFrame(rows).T.rename_axis("Design"),
    )


if __name__ == "__main__":
    main()
