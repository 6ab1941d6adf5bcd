"""How often 95% intervals cover the truth: `python -m benchmarks.coverage`. See docs/coverage.md."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import penreg
from benchmarks.coverage_designs import CASES, REAL_CASES, Case
from benchmarks.pages import DOCS, publish
from penreg.simulation import DataSet

PREDICTED_ROWS = 20
TABLES = {
    "coverage": ["Mean, %", "Nonzero, %", "Lowest zero, %", "Median width", "Sandwich, %"],
    "joint": ["Band, %", "Row's mean, %", "New response, %", "FDR at 0.1", "Found, %"],
}


def fitted(case: Case, rep: int) -> tuple[DataSet, Any]:
    warnings.simplefilter("ignore", penreg.PenregWarning)
    data, rng = case.design.draw([0, rep]), np.random.default_rng([1, rep])
    model = data.model()
    if case.survival:
        event, censoring = rng.exponential(np.exp(-data.X @ data.beta)), rng.exponential(2.0, len(data.y))
        model = penreg.PenalizedCox(np.minimum(event, censoring), data.X[:, 1:], event <= censoring)
    # debiased() does not depend on lambda, so unless the fit's own intervals are wanted, none is searched.
    return data, model.fit(case.lam, **case.fit) if case.lam else model.fit(lams=[1e3], **case.fit)


def _covers(limits: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (limits[:, 0] <= truth) & (truth <= limits[:, 1])


def coefficient_rows(case: Case, fit: Any, debiased: Any) -> np.ndarray:
    """Debiased covers, its width, selected at FDR 0.1, the sandwich covers, the band covers."""
    beta, limits = case.design.beta, debiased.conf_int()
    naive = np.nan_to_num(fit.conf_int()[-len(beta) :])  # a dropped coefficient's interval is the point 0
    return np.array([
        _covers(limits, beta), limits[:, 1] - limits[:, 0], debiased.adjusted_pvalues() <= 0.1,
        _covers(naive, beta), _covers(debiased.conf_int(joint=True), beta),
    ])  # fmt: skip


def prediction_coverage(case: Case, data: DataSet, debiased: Any, rep: int) -> tuple[float, float]:
    """Of the means and the new responses of fresh rows; of fitted rows where the columns are real."""
    fresh = case.design.draw([2, rep])
    rows = np.random.default_rng([3, rep]).choice(len(fresh.y), PREDICTED_ROWS, replace=False)
    X, kind = fresh.X[rows], "poisson" if case.survival else case.design.model
    prediction, eta = debiased.get_prediction(X[:, int(case.survival) :]), X @ data.beta
    mean = {"binomial": special.expit, "poisson": np.exp}.get(kind, np.asarray)(eta)
    new = _covers(prediction.conf_int(obs=True), fresh.y[rows]).mean() if kind == "linear" else np.nan
    return _covers(prediction.conf_int(), mean).mean(), new


def _analysed(case: Case, rep: int) -> tuple[np.ndarray, tuple[float, float]]:
    data, fit = fitted(case, rep)
    debiased = fit.debiased(np.arange(len(case.design.beta)) + (not case.survival))
    return coefficient_rows(case, fit, debiased), prediction_coverage(case, data, debiased, rep)


def one_data_set(case: Case, rep: int) -> np.ndarray:
    return _analysed(case, rep)[0]


def measure(case: Case, reps: int, n_jobs: int) -> dict[str, str]:
    rows, predictions = zip(*Parallel(n_jobs)(delayed(_analysed)(case, rep) for rep in range(reps)))
    (covers, widths, discovered, naive, band), signal = np.stack(rows, axis=1), case.design.beta != 0
    false_share = discovered[:, ~signal].sum(axis=1) / np.maximum(discovered.sum(axis=1), 1)
    by_coefficient, (of_mean, of_new) = covers.mean(axis=0), np.mean(predictions, axis=0)

    def percent(share: float) -> str:
        return "" if np.isnan(share) else f"{100 * share:.1f}"

    def span(shares: np.ndarray) -> str:
        return f"{percent(shares.min())} to {percent(shares.max())}" if len(shares) else ""

    return {
        "Mean, %": percent(covers.mean()),
        "Nonzero, %": span(by_coefficient[signal]),
        "Lowest zero, %": percent(by_coefficient[~signal].min()),
        "Median width": f"{np.median(widths):.3g}",
        "Sandwich, %": span(naive.mean(axis=0)[signal]) if case.lam else "",
        "Band, %": percent(band.all(axis=1).mean()),
        "Row's mean, %": percent(of_mean),
        "New response, %": percent(of_new),
        "FDR at 0.1": f"{false_share.mean():.3f}",
        "Found, %": f"{100 * discovered[:, signal].mean():.0f}" if signal.any() else "",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000, help="half as many on the real columns")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names start like this")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/coverage.md")
    options, rows = parser.parse_args(arguments), {}
    for name in [name for name in CASES | REAL_CASES if name.startswith(tuple(options.only))]:
        started, case = time.perf_counter(), CASES[name] if name in CASES else REAL_CASES[name]()
        if case is None:
            print(f"{name} is skipped: set PENREG_EXTERNAL_DATA to a folder that holds its file.", flush=True)
            continue
        rows[name] = measure(case, options.reps if name in CASES else -(-options.reps // 2), options.jobs)
        print(
            f"{name} ({time.perf_counter() - started:.0f} s): {' | '.join(rows[name].values())}", flush=True
        )
    is_whole = len(rows) == len(CASES) + len(REAL_CASES)
    if options.write and not is_whole:
        print("Some designs were not run, so the manual is left as it is.")
    for marker, columns in TABLES.items():
        table = pd.DataFrame(rows, columns).T.rename_axis("Design")
        publish(DOCS / "coverage.md" if options.write and is_whole else None, marker, table)


if __name__ == "__main__":
    main()
