"""The noise columns that each rule keeps in clustered data: `python -m benchmarks.cluster_tuning`."""

import argparse
import warnings

import numpy as np
import pandas as pd

import penreg
from benchmarks.pages import DOCS, publish

COLUMNS, EFFECTS, DATA_SETS = 30, [1, 0.5, 0.5], 20
# The clusters, their share of the variance, and whether there are effects.
DESIGNS = [(20, 0.5, False), (20, 0.5, True), (20, 0.2, True), (20, 0, True), (6, 0.5, True)]


def noise_kept(clusters: int, share: float, has_effects: bool, seed: int) -> dict[str, int]:
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(clusters), 200 // clusters)

    def draw(*width: int) -> np.ndarray:
        common = rng.standard_normal((clusters, *width))[groups]
        return np.sqrt(share) * common + np.sqrt(1 - share) * rng.standard_normal((len(groups), *width))

    X, beta = draw(COLUMNS), np.pad(EFFECTS, (0, COLUMNS - len(EFFECTS))) * has_effects
    model = penreg.PenalizedOLS(X @ beta + draw(), np.column_stack([np.ones(len(X)), X]))
    fits = {"CV by rows": model.fit("cv"), '`"gcv"`': model.fit("gcv"), '`"bic"`': model.fit("bic")}
    for name, lam in (('`"cv"` by clusters', "cv"), ('`"auto"`', "auto")):
        fits[name] = model.fit(lam, cov_type="cluster", cov_kwds={"groups": groups})
    return {name: np.count_nonzero(fit.params[1:][beta == 0]) for name, fit in fits.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/choosing.md")
    warnings.simplefilter("ignore", penreg.PenregWarning)
    rows = []
    for clusters, share, has_effects in DESIGNS:
        kept = pd.DataFrame(noise_kept(clusters, share, has_effects, seed) for seed in range(DATA_SETS))
        design = {"Clusters": clusters, "Share": f"{share:g}", "Effects": "Three" if has_effects else "None"}
        rows.append(design | kept.mean().map("{:.1f}".format).to_dict())
    page = DOCS / "choosing.md" if parser.parse_args().write else None
    publish(page, "clusters", pd.DataFrame(rows).set_index("Clusters"))


if __name__ == "__main__":
    main()
