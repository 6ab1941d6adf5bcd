"""Deviance on rows that a fit has not seen."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from penreg._progress import parallel_map
from penreg._typing import Array
from penreg.design.design import Observations
from penreg.objective.base import Objective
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

    def _random(self, sample: Sample, count: int) -> Array:
        """Rows that stand for one row of the data, as a cell's successes and failures do, stay together."""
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
) -> tuple[list[tuple[Array, Array]], int, int]:
    """For each plan the mean deviance and its standard error; the folds; the fits that did not converge."""
    task = partial(_score_fold, sample, plans)
    weights, scores, failures = zip(*parallel_map(task, folds.splits(sample), n_jobs, "folds", "threads"))
    shares = np.array(weights) / sum(weights)
    curves = []
    for per_fold in map(np.array, zip(*scores)):
        mean = shares @ per_fold
        with np.errstate(over="ignore"):
            curves.append((mean, np.sqrt(shares @ (per_fold - mean) ** 2 / max(len(shares) - 1, 1))))
    return curves, len(shares), sum(failures)


def validate(sample: Sample, solutions: Solutions, holdout: Holdout) -> Array:
    columns, coefs = sample.original(solutions)
    values = holdout.objective.on_columns(columns).values(coefs)
    return np.where(np.isfinite(values), 2 * values, np.nan)
