"""Drawing the rows of bootstrap samples and subsamples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from penreg._progress import seeded_map
from penreg._typing import Array

Draw = Callable[[np.random.Generator], Array]


def bootstrap_counts(freq: Array, clusters: Array | None, rng: np.random.Generator) -> Array:
    """How often each row is drawn. As counts, the copies of a row stay in one fold of an inner CV."""
    if clusters is None:
        return rng.multinomial(round(freq.sum()), freq / freq.sum()).astype(float)
    count = clusters.max() + 1
    return freq * np.bincount(rng.integers(count, size=count), minlength=count)[clusters]


def half_sample_counts(freq: Array, clusters: Array | None, rng: np.random.Generator) -> Array:
    """Half of the rows or clusters, without replacement."""
    if clusters is None and (freq == np.round(freq)).all():
        return rng.multivariate_hypergeometric(freq.astype(int), int(freq.sum()) // 2).astype(float)
    owner = np.arange(len(freq)) if clusters is None else clusters
    return freq * (rng.permutation(owner.max() + 1) < (owner.max() + 1) // 2)[owner]


def _run(draw: Draw, statistic: Callable[[Array], Any], seed: np.random.SeedSequence) -> Any:
    try:
        return statistic(draw(np.random.default_rng(seed)))
    except ValueError as error:  # a sample that cannot be fitted, such as one without events
        return error


def resample(
    draw: Draw, statistic: Callable[[Array], Any], reps: int, seed: int, n_jobs: int | None, label: str
) -> tuple[list[Any], list[ValueError]]:
    """The statistic of each sample, and the failures. Every sample has a seed of its own."""
    outcomes = seeded_map(partial(_run, draw, statistic), reps, seed, n_jobs, label)
    failures = [each for each in outcomes if isinstance(each, ValueError)]
    if len(failures) == reps:
        raise ValueError(f"None of the {reps} samples could be fitted: {failures[0]}")
    return [each for each in outcomes if not isinstance(each, ValueError)], failures
