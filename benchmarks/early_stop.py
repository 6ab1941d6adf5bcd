"""Whether cross-validation that stops early chooses what its whole grid would: part of `make realdata`."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import penreg
from benchmarks.pages import DOCS, publish
from benchmarks.real_data import SETS, read

FAMILIES = {"ols": "gaussian", "rlm": "gaussian", "logit": "binomial", "poisson": "poisson"}
SIMULATED, LARGEST_HESSIAN, LEAST_ROWS = 200, 2e7, 20
Case = tuple[str, str, np.ndarray, np.ndarray]  # the kind of data, the family, y and X


def real_cases(rng: np.random.Generator) -> Iterator[Case]:
    """Each set with a count or a binary outcome, whole; and any with enough columns, made wide."""
    for _, entry in pd.read_csv(SETS, dtype=str, keep_default_na=False).iterrows():
        try:
            model = getattr(penreg, entry.model)(f"Q({entry.response!r}) ~ .", read(entry))
        except ValueError:
            continue
        family, y, X = FAMILIES[entry.model], np.asarray(model.endog), np.asarray(model.exog)
        if family != "gaussian" and X.size * X.shape[1] < LARGEST_HESSIAN:
            yield "Real", family, y, X
        if len(y) >= LEAST_ROWS and 8 <= X.shape[1] <= 60:
            rows = rng.choice(len(y), min(len(y), max(LEAST_ROWS, X.shape[1] ** 2 // 20), 60), replace=False)
            left, right = np.triu_indices(X.shape[1])
            yield "Real, a few rows with all products", family, y[rows], X[rows][:, left] * X[rows][:, right]


def hidden_pair(rng: np.random.Generator) -> Case:
    """The response depends on the difference of two nearly equal columns, so noise enters before they do."""
    family, n = rng.choice(["gaussian", "binomial", "poisson"]), rng.choice([60, 100, 160])
    is_wide = rng.random() < 0.6 or family == "gaussian"
    X = rng.standard_normal((n, int(n * rng.choice([3.1, 5, 10] if is_wide else [0.15, 0.3]))))
    effect = rng.standard_normal(n)
    X[:, 0], X[:, 2] = 1.0, X[:, 1] + rng.choice([0.1, 0.2, 0.3, 0.5]) * effect
    y = {
        "gaussian": rng.choice([2, 4, 8]) * effect + rng.standard_normal(n),
        "binomial": rng.binomial(1, expit(rng.choice([2, 4]) * effect)),
        "poisson": rng.poisson(np.exp(effect)),
    }[family]
    if not is_wide:
        X[:, 3] = (y == 0) & (rng.random(n) < 0.2)  # it separates the outcome
    return f"A hidden pair, {'wide' if is_wide else 'separated'}", family, y, X


def compare(kind: str, family: str, y: np.ndarray, X: np.ndarray, penalty: str) -> dict[str, Any] | None:
    """None where the search did not stop early."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.PenregWarning)
        try:
            model = penreg.PenalizedGLM(y, X, family, penalty=penalty)
            stopped = model.fit("cv")
            if stopped.path.stop_reason is None and stopped.path.table["cv"].notna().all():
                return None
            whole = model.fit("cv", lams=model.fit_path().lams)
        except ValueError:  # too few events for the folds
            return None
    short, long = (fit.path.table["cv"].dropna() for fit in (stopped, whole))
    found = {"kind": kind, "saved": len(long) - len(short), "missed": long.idxmin() < short.index[-1]}
    return found if found["saved"] > 0 else None


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into docs/choosing.md")
    options, rng = parser.parse_args(arguments), np.random.default_rng(2)
    cases = [*real_cases(rng), *(hidden_pair(rng) for _ in range(SIMULATED))]
    found = Parallel(-1)(delayed(compare)(*case, penalty) for case in cases for penalty in ("lasso", "scad"))
    records = pd.DataFrame(filter(None, found)).groupby("kind")
    table = {
        "Searches that stopped early": records.size(),
        "Lambdas saved, on average": records["saved"].mean().round().astype(int),
        "Searches that missed the minimum": records["missed"].sum(),
    }
    page = DOCS / "choosing.md" if options.write else None
    publish(page, "early stop", pd.DataFrame(table).rename_axis("Data"))


if __name__ == "__main__":
    main()
