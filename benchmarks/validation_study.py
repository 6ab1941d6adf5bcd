"""How close `validate()` comes to the true performance on new rows. See docs/validation.md."""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import penreg
from benchmarks.coverage_designs import HAZARDS, LOGISTIC, coefficients
from benchmarks.pages import DOCS, publish
from benchmarks.workloads import correlated_columns

NEW_ROWS = 10_000
WEAK = {"b1": 0.8, "b2": -0.6, "b4": 0.5, "b7": 0.3, "b10": -0.2}  # neighbours largely cancel
INCOMPLETE_COLUMNS, SHARE_MISSING = 5, 0.3


class Design(NamedTuple):
    model: str
    n: int
    p: int
    effects: dict[str, float]
    lam: Any = "auto"
    penalty: str = "scad"
    has_gaps: bool = False


DESIGNS = {
    "Logistic": Design("logit", 200, 20, LOGISTIC),
    "Logistic, lambda 0": Design("logit", 200, 20, LOGISTIC, 0),
    "Logistic, lambda 0, imputed": Design("logit", 200, 20, LOGISTIC, 0, has_gaps=True),
    "Logistic, weak effects": Design("logit", 200, 20, WEAK),
    "Logistic, weak effects, lambda 0": Design("logit", 200, 20, WEAK, 0),
    "Cox": Design("cox", 200, 20, HAZARDS),
    "Cox, lambda 0": Design("cox", 200, 20, HAZARDS, 0),
    "Noise, logistic, p 1,000": Design("logit", 100, 1000, {}, "cv", "lasso"),
    "Noise, Cox, p 1,000": Design("cox", 100, 1000, {}, "cv", "lasso"),
}
REFITS = {20: {"bootstrap": 30, "cv": 10}, 1000: {"bootstrap": 5, "cv": 10}}  # by the number of columns


def draw(design: Design, n: int, rng: np.random.Generator) -> pd.DataFrame:
    X = correlated_columns(rng, n, design.p)
    eta = X @ coefficients(design.p, **design.effects) if design.effects else np.zeros(n)
    if design.has_gaps:
        X[:, :INCOMPLETE_COLUMNS][rng.random((n, INCOMPLETE_COLUMNS)) < SHARE_MISSING] = np.nan
    frame = pd.DataFrame(X).add_prefix("x")
    if design.model == "logit":
        return frame.assign(y=rng.random(n) < special.expit(eta - 0.4))
    event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2.0, n)
    return frame.assign(y=np.minimum(event, censoring), died=event < censoring)


def one_data_set(design: Design, seed: np.random.SeedSequence) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    options: dict[str, Any] = {"status": "died"} if design.model == "cox" else {}
    options |= {"missing": penreg.Impute(m=5, cycles=5)} if design.has_gaps else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.PenregWarning)
        model = getattr(penreg, design.model)(
            "y ~ .", draw(design, design.n, rng), penalty=design.penalty, **options
        )
        res = model.fit(design.lam)
        truth = res.evaluate(draw(design, NEW_ROWS, rng)).table["estimate"] if design.effects else {"c": 0.5}
        found = {method: res.validate(reps, method) for method, reps in REFITS[design.p].items()}
    return [
        {
            "method": method,
            "measure": name,
            "true": true,
            **each.table.loc[name],
            "covers": low <= true <= high,
        }
        for method, each in found.items()
        for name, true in truth.items()
        for low, high in [each.conf_int().loc[name]]
    ]


def summarized(records: pd.DataFrame) -> tuple[dict[str, str], dict[str, str]]:
    """The mean C statistics; and the coverage, in the data sets in which the measure exists."""
    c = records[records["measure"] == "c"].groupby("method")[["true", "apparent", "corrected"]].mean()
    means = {"True": c.iloc[0, 0], "Apparent": c.iloc[0, 1], "Bootstrap": c.iloc[0, 2], "CV": c.iloc[1, 2]}
    covered = 100 * records.dropna().groupby(["measure", "method"])["covers"].mean()
    shown = {"c": "C", "brier": "Brier score", "calibration_slope": "Slope"}
    return {name: f"{value:.3f}" for name, value in means.items()}, {
        label: f"{covered[name, 'bootstrap']:.0f}, {covered[name, 'cv']:.0f}"
        for name, label in shown.items()
        if name in covered
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    parser.add_argument("--write", action="store_true", help="put the table in docs/validation.md")
    options, rows = parser.parse_args(arguments), {}
    if options.write and len(options.only) < len(DESIGNS):
        parser.error("--write publishes the whole table; leave out --only.")
    for name in options.only:
        started, seeds = (
            time.perf_counter(),
            np.random.SeedSequence(list(DESIGNS).index(name)).spawn(options.reps),
        )
        found = Parallel(options.jobs)(delayed(one_data_set)(DESIGNS[name], seed) for seed in seeds)
        means, coverage = summarized(pd.DataFrame([record for each in found for record in each]))
        rows[name] = means | {f"Covers: {label}": text for label, text in coverage.items()}
        print(
            f"{name} ({time.perf_counter() - started:.0f} s): {' | '.join(rows[name].values())}", flush=True
        )
    page = DOCS / "validation.md" if options.write else None
    publish(page, "validation", pd.DataFrame(rows).T.rename_axis("Design"))


if __name__ == "__main__":
    main()
