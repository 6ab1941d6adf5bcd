"""Deviance on rows that a fit has not seen."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from penreg._progress import parallel_map
from penreg._typing import Array
from penreg.design.design import Observations
from penreg.objective.base import Objective
from penreg.objective.two_way import cells_of
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import solver_for
from penreg.solvers.solutions import Solutions
from penreg.tuning.sample import Sample


@dataclass(frozen=True, eq=False)
class Folds:
    """A number of random folds, a label for each of the model's rows, or (train, test) pairs of them."""

    folds: int | Array | list[tuple[Array, Array]]
    rule: str
    seed: int
    clusters: Array | None = None  # a number for each of the model's rows; random folds keep them whole

    def splits(self, sample: Sample) -> list[tuple[Array, Array]]:
        if isinstance(self.folds, list):
            masks = [(np.isin(sample.rows, train), np.isin(sample.rows, test)) for train, test in self.folds]
        else:
            labels = (
                self._random(sample, self.folds) if isinstance(self.folds, int) else self.folds[sample.rows]
            )
            masks = [(labels != label, labels == label) for label in np.unique(labels)]
        splits = [(np.flatnonzero(train), np.flatnonzero(test)) for train, test in masks if test.any()]
        if not splits or min(len(train) for train, _ in splits) < 2:
            raise ValueError("Cross-validation needs at least two folds, and two training rows in each.")
        return splits

    def would_split(self, sample: Sample, clusters: Array) -> bool:
        """Whether some fold trains and tests on one of these clusters of the sample's rows."""
        return any(np.isin(clusters[test], clusters[train]).any() for train, test in self.splits(sample))

    def name(self, sample: Sample, count: int) -> str:
        are_whole = self.clusters is not None and (
            isinstance(self.folds, int) or not self.would_split(sample, self.clusters[sample.rows])
        )
        return f"{count}-fold CV" + " of whole clusters" * are_whole

    def keeping_whole(self, clusters: Array) -> "Folds":
        """With these clusters in place of its own, unless its own already hold them whole."""
        if self.clusters is not None and cells_of(clusters, self.clusters).max() == clusters.max():
            return self
        return replace(self, clusters=clusters)

    def _random(self, sample: Sample, count: int) -> Array:
        """Rows that stand for one row of the data, as a cell's successes and failures do, stay together."""
        if self.clusters is not None:
            return _balanced(sample, self.clusters[sample.rows], count, np.random.default_rng(self.seed))
        owner = np.unique(sample.rows, return_inverse=True)[1]
        n, events = owner.max() + 1, sample.loss.events()
        if count > n:
            raise ValueError(f"folds={count} is more than the {n} rows; use at most {n}.")
        order = np.random.default_rng(self.seed).permutation(n)
        if events is not None:
            only_events = np.bincount(owner, ~events) == 0
            order = order[np.argsort(only_events[order], kind="stable")]
        labels = np.empty(n, dtype=int)
        labels[order] = np.arange(n) % count
        return labels[owner]


def _balanced(sample: Sample, clusters: Array, count: int, rng: np.random.Generator) -> Array:
    """Each row's fold. From the largest down, a cluster joins the fold that has least of what it brings."""
    owner, freq, events = np.unique(clusters, return_inverse=True)[1], sample.loss.freq, sample.loss.events()
    amounts = [freq] if events is None else [freq, freq * events, freq * ~events]
    shares = np.column_stack([np.bincount(owner, each) / each.sum() for each in amounts if each.any()])
    # The order is only roughly by size, or clusters of distinct sizes would leave the seed nothing to do.
    order = np.argsort(-shares.max(axis=1) * rng.uniform(1, 2, len(shares)))
    loads, labels = np.zeros((count, shares.shape[1])), np.empty(len(shares), dtype=int)
    for cluster in order:
        labels[cluster] = fold = (loads @ shares[cluster]).argmin()
        loads[fold] += shares[cluster]
    return labels[owner]


@dataclass(frozen=True, eq=False)
class Holdout:
    objective: Objective  # in the data's own columns
    source: Observations  # for saving


def _score_fold(
    sample: Sample, plans: list[tuple[SolverSettings, Array]], split: tuple[Array, Array]
) -> tuple[float, list[Array], int]:
    """The fold's weight; for each plan its mean deviance, NaN past the end of the path; and the failures."""
    train, test = split
    training = sample.take(train)
    if training.loss.event_count() == 0:
        raise ValueError(
            "A training fold holds only one kind of outcome, so it cannot be fitted. "
            "Use other folds, or a criterion such as lam='bic'."
        )
    weight = sample.loss.total * sample.loss.weights[test].sum()
    scores, failures = [], 0
    for settings, lams in plans:
        solver = solver_for(settings, training.problem)
        path = solver.path(lams)
        failures += int(solver.failures(path).sum())
        deviance = _held_out_deviance(sample.unscaled, *training.original(path), train, test)
        scores.append(np.full(len(lams), np.nan))
        scores[-1][: len(deviance)] = np.where(np.isfinite(deviance), deviance / weight, np.nan)
    return weight, scores, failures


def _held_out_deviance(
    objective: Objective, columns: Array, coefs: Array, train: Array, test: Array
) -> Array:
    def deviance(rows: Array) -> Array:
        part = objective.on_rows(rows).on_columns(columns)
        return part.likelihood.deviance(part.values(coefs))

    if objective.likelihood.has_row_terms:
        return deviance(test)
    # Verweij and van Houwelingen's difference, which keeps the risk sets whole in a small fold.
    with np.errstate(invalid="ignore"):
        return deviance(np.union1d(train, test)) - deviance(train)


def cross_validate(
    sample: Sample, plans: list[tuple[SolverSettings, Array]], folds: Folds, n_jobs: int | None
) -> tuple[list[tuple[Array, Array]], str, int]:
    """For each plan the mean deviance and its standard error; the folds' name; the fits that failed."""
    task = partial(_score_fold, sample, plans)
    weights, scores, failures = zip(*parallel_map(task, folds.splits(sample), n_jobs, "folds", "threads"))
    shares = np.array(weights) / sum(weights)
    curves = []
    for per_fold in map(np.array, zip(*scores)):
        mean = shares @ per_fold
        with np.errstate(over="ignore"):
            curves.append((mean, np.sqrt(shares @ (per_fold - mean) ** 2 / max(len(shares) - 1, 1))))
    return curves, folds.name(sample, len(shares)), sum(failures)


def validate(sample: Sample, solutions: Solutions, holdout: Holdout) -> Array:
    columns, coefs = sample.original(solutions)
    values = holdout.objective.on_columns(columns).values(coefs)
    return np.where(np.isfinite(values), 2 * values, np.nan)
