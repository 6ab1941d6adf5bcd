"""The coverage of `debiased()` for classes, grades, counts and quantiles. See docs/coverage.md."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import penreg
from benchmarks.coverage_designs import COUNTS, LOGISTIC, coefficients
from benchmarks.pages import DOCS, publish
from benchmarks.workloads import correlated_columns

NARROW, WIDE = 20, 500
THRESHOLDS, ALPHA = [-1.5, 0.0, 1.5], 0.5
SECOND_CLASS = {"b1": 0.5, "b3": 0.8, "b5": -0.2, "b15": 0.3}  # the third has LOGISTIC, and the first none


class Drawn(NamedTuple):
    model: Any
    truth: np.ndarray  # of the columns, or of their contrasts with the first class


def with_ones(X: np.ndarray) -> np.ndarray:
    return np.column_stack([X, np.ones(len(X))])


def classes(p: int, rng: np.random.Generator) -> Drawn:
    X, contrasts = (
        correlated_columns(rng, 600, p),
        np.array([coefficients(p, **SECOND_CLASS), coefficients(p, **LOGISTIC)]),
    )
    y = (np.pad(X @ contrasts.T, ((0, 0), (1, 0))) + rng.gumbel(size=(len(X), 3))).argmax(axis=1)
    return Drawn(penreg.PenalizedMNLogit(y, with_ones(X)), contrasts.ravel())


def grades(p: int, rng: np.random.Generator) -> Drawn:
    X, beta = correlated_columns(rng, 400, p), coefficients(p, **LOGISTIC)
    return Drawn(
        penreg.PenalizedOrdinal(np.searchsorted(THRESHOLDS, X @ beta + rng.logistic(size=len(X))), X), beta
    )


def counts(p: int, rng: np.random.Generator) -> Drawn:
    X, beta = correlated_columns(rng, 400, p), coefficients(p, **COUNTS)
    y = rng.poisson(np.exp(1 + X @ beta) * rng.gamma(1 / ALPHA, ALPHA, len(X)))
    return Drawn(penreg.PenalizedNegativeBinomial(y, with_ones(X)), beta)


def quantiles(q: float, p: int, rng: np.random.Generator) -> Drawn:
    """The errors are heavy-tailed, spread out with the first column, and have the quantile 0."""
    X, beta = correlated_columns(rng, 400, p), coefficients(p, **LOGISTIC)
    errors = (rng.standard_t(3, len(X)) - stats.t.ppf(q, 3)) * np.exp(X[:, 0] / 4)
    return Drawn(penreg.PenalizedQuantReg(X @ beta + errors, with_ones(X), q), beta)


MODELS: dict[str, Callable[[int, np.random.Generator], Drawn]] = {
    "Multinomial": classes,
    "Ordinal": grades,
    "Negative binomial": counts,
    "Quantile 0.5": partial(quantiles, 0.5),
    "Quantile 0.9": partial(quantiles, 0.9),
}
DESIGNS = {f"{name}, p {p}": partial(draw, p) for name, draw in MODELS.items() for p in (NARROW, WIDE)}


def one_data_set(design: str, rep: int) -> np.ndarray:
    """For each coefficient: whether its interval covers, the interval's width, and whether it is nonzero."""
    warnings.simplefilter("ignore", penreg.PenregWarning)
    model, truth = DESIGNS[design](np.random.default_rng([4, rep]))
    # debiased() does not depend on lambda, so none is searched.
    debiased = model.fit(lams=[1e3], method="cd").debiased(np.flatnonzero(np.ptp(model.exog, axis=0)))
    low, high = (
        (debiased.contrasts() if isinstance(model, penreg.PenalizedMNLogit) else debiased).conf_int().T
    )
    return np.array([(low <= truth) & (truth <= high), high - low, truth != 0])


def measure(design: str, reps: int, n_jobs: int) -> dict[str, str]:
    covers, widths, signal = np.stack(
        Parallel(n_jobs)(delayed(one_data_set)(design, rep) for rep in range(reps)), 1
    )
    percent, is_nonzero = 100 * covers.mean(axis=0), signal[0] > 0
    return {
        "Mean, %": f"{percent.mean():.1f}",
        "Nonzero, %": f"{percent[is_nonzero].min():.1f} to {percent[is_nonzero].max():.1f}",
        "Lowest zero, %": f"{percent[~is_nonzero].min():.1f}",
        "Median width": f"{np.median(widths):.3g}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names start like this")
    parser.add_argument("--write", action="store_true", help="put the table in docs/coverage.md")
    options, rows = parser.parse_args(arguments), {}
    if options.write and options.only != [""]:
        parser.error("--write publishes the whole table; leave out --only.")
    for name in [name for name in DESIGNS if name.startswith(tuple(options.only))]:
        started, rows[name] = time.perf_counter(), measure(name, options.reps, options.jobs)
        print(
            f"{name} ({time.perf_counter() - started:.0f} s): {' | '.join(rows[name].values())}", flush=True
        )
    publish(
        DOCS / "coverage.md" if options.write else None,
        "outcomes",
        pd.DataFrame(rows).T.rename_axis("Design"),
    )


if __name__ == "__main__":
    main()
