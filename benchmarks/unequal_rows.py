"""The bias and coverage of imputation where rows differ in how much they say. See docs/missing.md."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import penreg
from benchmarks.pages import DOCS, publish

SIZES, SHARE_MISSING, LOG_SPREAD = (300, 2000), 0.3, 1.5
# The model, its response, its arguments, and the effect of x.
DESIGNS: dict[str, tuple[str, str, dict[str, str], float]] = {
    "Weights": ("ols", "y", {"var_weights": "size"}, 1.0),
    "Exposures": ("poisson", "y", {"exposure": "size"}, 0.5),
    "Trials": ("logit", "y + failures", {}, 0.5),
    "Absorbed pairs": ("ols", "y", {"absorb": "group"}, 1.0),
    "Absorbed pairs, binary": ("ols", "y", {"absorb": "group"}, 1.0),
    "Absorbed groups of 1 to 12": ("ols", "y", {"absorb": "group"}, 1.0),
    "Matched pairs": ("cox", "y", {"status": "case", "strata": "group"}, 1.0),
}


def draw(design: str, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The complete data, and the same with gaps in x that fall by pure chance."""
    *_, arguments, effect = DESIGNS[design]
    group = np.repeat(np.arange(n), 2 if "pairs" in design else rng.choice([1, 2, 3, 5, 12], n))[:n]
    shared, level = rng.standard_normal((2, n))[:, group] * ("group" in arguments.values())
    x, size = 2 * shared + rng.standard_normal(n), np.exp(LOG_SPREAD * rng.standard_normal(n))
    x = 2.0 * (x > 0) if "binary" in design else x
    frame = pd.DataFrame({"x": x, "z": 0.3 * x + rng.standard_normal(n), "size": size, "group": group})
    if design == "Weights":
        frame["y"] = effect * x + rng.standard_normal(n) / np.sqrt(size)
    elif design == "Exposures":
        frame["y"] = rng.poisson(size * np.exp(effect * x))
    elif design == "Trials":
        frame["y"] = rng.binomial(trials := np.ceil(7 * size).astype(int), special.expit(effect * x - 1))
        frame["failures"] = trials - frame["y"]
    elif design == "Matched pairs":
        scores = (effect * x + rng.gumbel(size=n)).reshape(-1, 2)
        frame["y"], frame["case"] = 1.0, (scores == scores.max(axis=1, keepdims=True)).ravel()
    else:
        frame["y"] = effect * x + 2 * shared + 5 * level + rng.standard_normal(n)
    return frame, frame.assign(x=np.where(rng.random(n) < SHARE_MISSING, np.nan, x))


def fitted(design: str, frame: pd.DataFrame, missing: Any) -> Any:
    model, response, arguments, _ = DESIGNS[design]
    return getattr(penreg, model)(f"{response} ~ x + z", frame, missing=missing, **arguments).fit(0)


def ratio_and_cover(design: str, n: int, seed: np.random.SeedSequence) -> tuple[float, bool]:
    rng, effect = np.random.default_rng(seed), DESIGNS[design][3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.PenregWarning)
        missing = penreg.Impute(seed=int(rng.integers(2**31)))
        found = fitted(design, draw(design, n, rng)[1], missing).debiased(["x"])
    low, high = found.conf_int().loc["x"]
    return found.params["x"] / effect, low <= effect <= high


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the table in docs/missing.md")
    options, rows = parser.parse_args(arguments), {design: dict[str, str]() for design in DESIGNS}
    for place, design in enumerate(DESIGNS):
        for n in SIZES:
            seeds = np.random.SeedSequence([place, n]).spawn(options.reps)
            found = Parallel(options.jobs)(delayed(ratio_and_cover)(design, n, seed) for seed in seeds)
            ratio, cover = np.mean(found, axis=0)
            rows[design][f"{n:,} rows"] = f"{ratio:.2f}, {100 * cover:.1f}"
        print(f"{design}: {' | '.join(rows[design].values())}", flush=True)
    page = DOCS / "missing.md" if options.write else None
    publish(page, "unequal", pd.DataFrame(rows).T.rename_axis("Design"))


if __name__ == "__main__":
    main()
