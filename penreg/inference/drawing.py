"""Drawing a model's rows, clusters or strata, for the bootstrap and for stability selection."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from penreg._messages import whole_number
from penreg._typing import Array
from penreg.fitting.options import cluster_codes
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.independence import matched_sets
from penreg.inference.resampling import resample
from penreg.tuning.sample import Sample


def drawn_units(model: Any, cov_spec: CovarianceSpec, groups: Any) -> tuple[Array | None, str]:
    """The cluster of each row that is fitted, if more than single rows are drawn, and what is drawn."""
    sample, fitted = model._sample, model._fitted_sample
    clusters = cov_spec.clusters if groups is None else cluster_codes(model, groups)
    if clusters is not None:
        return clusters[np.searchsorted(sample.rows, fitted.rows)], "clusters"
    if (sets := matched_sets(sample.raw_loss)) is not None:
        return sets, "strata"
    return None, "rows" if fitted is sample else "trials"


def draw_all(
    sample: Sample,
    cov_spec: CovarianceSpec,
    clusters: Array | None,
    draw: Any,
    statistic: Any,
    reps: Any,
    seed: Any,
    n_jobs: Any,
) -> tuple[list[Any], list[str]]:
    reps, seed = whole_number("reps", reps, 2), whole_number("seed", seed, 0)
    notes = []
    if cov_spec.kind == "HAC" and clusters is None:
        notes.append("Drawing single rows ignores serial correlation; pass groups= with blocks of time.")
    counts = partial(draw, sample.raw_loss.freq, clusters)
    outcomes, failures = resample(counts, statistic, reps, seed, n_jobs, "samples")
    if failures:
        notes.append(
            f"{len(failures)} of the {reps} samples could not be fitted and are left out: {failures[0]}"
        )
    return outcomes, notes


def counted(names: list[Hashable], counts: Array) -> str:
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rest = f", and {len(order) - 8} more" * (len(order) > 8)
    return ", ".join(f"{names[j]!r} in {counts[j]}" for j in order[:8]) + rest
