"""The coverage of `debiased()` when a confounder has gaps, and what imputation costs. See docs/missing.md."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, special

import penreg
from benchmarks.pages import DOCS, publish

N, SHARE_MISSING, EFFECT, CONFOUNDING = 400, 0.3, 0.5, 0.7
MODELS = {"Linear": "ols", "Logistic": "logit", "Cox": "cox"}
CONFOUNDERS = ("normal", "binary", "lognormal")
DESIGNS = [f"{model}, {confounder}" for confounder in CONFOUNDERS for model in MODELS]


def standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def draw(model: str, confounder: str, rng: np.random.Generator) -> pd.DataFrame:
    """x is the exposure, z the confounder, and w0 to w4 are other columns, of which one has an effect."""
    z, others = rng.standard_normal(N), rng.standard_normal((N, 5))
    z = {"normal": z, "binary": 2.0 * (z > 0.3), "lognormal": 1.3 * np.exp(0.6 * z)}[confounder]
    x = 0.7 * (z - z.mean()) + 0.8 * rng.standard_normal(N)
    eta = EFFECT * x + CONFOUNDING * (z - z.mean()) + 0.3 * others[:, 0]
    frame = pd.DataFrame(others).add_prefix("w").assign(x=x, z=z)
    if model == "ols":
        frame["y"] = eta + rng.standard_normal(N)
        log_odds = 2 * standardized(frame["y"])
    elif model == "logit":
        # Gaps that depend on the response alone would leave the complete rows' odds ratios unbiased.
        frame["y"] = rng.random(N) < special.expit(eta)
        log_odds = (2 * frame["y"] - 1) * x
    else:
        event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2.0, N)
        frame["y"], frame["died"] = np.minimum(event, censoring), event < censoring
        log_odds = (2 * frame["died"] - 1) * x - standardized(np.log(frame["y"]))
    level = optimize.brentq(lambda shift: special.expit(shift + log_odds).mean() - SHARE_MISSING, -20, 20)
    return frame.assign(z=np.where(rng.random(N) < special.expit(level + log_odds), np.nan, z))


def covers(design: str, seed: np.random.SeedSequence) -> list[bool]:
    """For x and z, by imputation and then by dropping the rows."""
    name, confounder = design.split(", ")
    rng, found = np.random.default_rng(seed), []
    frame, status = draw(MODELS[name], confounder, rng), {"status": "died"} if name == "Cox" else {}
    for missing in (penreg.Impute(seed=int(rng.integers(2**31))), "drop"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", penreg.PenregWarning)
            model = getattr(penreg, MODELS[name])("y ~ .", frame, missing=missing, **status)
            limits = model.fit(0).debiased(["x", "z"]).conf_int()  # which do not depend on lambda
        found += [
            limits.loc[term, 0] <= true <= limits.loc[term, 1]
            for term, true in (("x", EFFECT), ("z", CONFOUNDING))
        ]
    return found


COSTS = {
    "Linear, 20,000 by 50": ("ols", 20_000, 50, "auto"),
    "Linear, 100,000 by 20": ("ols", 100_000, 20, "auto"),
    "Linear, 200 by 1,000, CV": ("ols", 200, 1000, "cv"),
    "Logistic, 500 by 20": ("logit", 500, 20, "auto"),
    "Logistic, 10,000 by 50": ("logit", 10_000, 50, "auto"),
    "Logistic, 200 by 1,000, CV": ("logit", 200, 1000, "cv"),
    "Cox, 500 by 20": ("cox", 500, 20, "auto"),
    "Cox, 5,000 by 50": ("cox", 5000, 50, "auto"),
    "Cox, 20,000 by 20": ("cox", 20_000, 20, "auto"),
    "Cox, 200 by 1,000, CV": ("cox", 200, 1000, "cv"),
}


def cost(model: str, n: int, p: int, lam: str, share: float) -> str:
    """The time with ten imputations over that with one completed frame. A `share` of the rows has a gap."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    eta = X[:, :5] @ [0.8, -0.6, 0.5, 0.3, -0.2]
    y = {"ols": eta + rng.standard_normal(n), "logit": rng.random(n) < special.expit(eta)}.get(
        model, rng.exponential(np.exp(-eta))
    )
    X[np.arange(round(share * n)), rng.integers(10, size=round(share * n))] = np.nan
    build = getattr(penreg, model)
    frames = build(
        "y ~ .", pd.DataFrame(X).add_prefix("x").assign(y=y), missing=penreg.Impute(cycles=2)
    ).imputed_frames()

    def seconds(data: Any) -> np.ndarray:
        started = time.perf_counter()
        res = build("y ~ .", data).fit(lam)
        fitted = time.perf_counter()
        res.debiased(["x0", "x1"] if p > n else None)
        return np.array([fitted, time.perf_counter()]) - started

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.PenregWarning)
        times = [(seconds(frames[k]), seconds(penreg.Imputations(frames))) for k in range(5)]
    one, ten = np.median(times, axis=0)
    return ", ".join(f"{ratio:.1f}" for ratio in ten / one)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "cost"])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the table in docs/missing.md")
    options, rows = parser.parse_args(arguments), {}
    for place, name in enumerate(DESIGNS if options.part == "coverage" else COSTS):
        if options.part == "cost":
            rows[name] = {
                f"{share:.0%} of the rows incomplete": cost(*COSTS[name], share) for share in (0.3, 1)
            }
        else:
            seeds = np.random.SeedSequence(place).spawn(options.reps)
            shares = 100 * np.mean(
                Parallel(options.jobs)(delayed(covers)(name, seed) for seed in seeds), axis=0
            )
            labels = [
                f"{how}: {term}" for how in ("Imputed", "Dropped") for term in ("exposure", "confounder")
            ]
            rows[name] = {label: f"{share:.1f}" for label, share in zip(labels, shares)}
        print(f"{name}: {' | '.join(rows[name].values())}", flush=True)
    page = DOCS / "missing.md" if options.write else None
    publish(page, options.part, pd.DataFrame(rows).T.rename_axis("Design"))


if __name__ == "__main__":
    main()
