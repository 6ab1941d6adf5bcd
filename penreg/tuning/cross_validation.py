"""Deviance on rows that a fit has not seen."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from penreg._progress import parallel_map
from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.solvers.choose import SolverSettings
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions


class Sample(Protocol):
    """Data that can be cut by rows, each part standardizing itself."""

    X: Any
    rows: Array  # where these rows stand in the model's data

    @property
    def problem(self) -> Problem: ...

    @property
    def loss(self) -> Loss: ...

    def take(self, rows: Array) -> Self: ...

    def original(self, solutions: Solutions) -> tuple[Array, Array]: ...

    def blocks_holding(self, columns: Array) -> Array: ...

    def predict(self, solutions: Solutions, X: Any) -> Array: ...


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
            labels = self._random_labels(sample) if isinstance(self.folds, int) else self.folds[sample.rows]
            masks = [(labels != label, labels == label) for label in np.unique(labels)]
        splits = [(np.flatnonzero(train), np.flatnonzero(test)) for train, test in masks if test.any()]
        if not splits or min(len(train) for train, _ in splits) < 2:
            raise ValueError("Cross-validation needs at least two folds, and two training rows in each.")
        return splits

    def _random_labels(self, sample: Sample) -> Array:
        """Rows that stand for one row of the data, as a cell's successes and failures do, stay together."""
        owner = np.unique(sample.rows, return_inverse=True)[1]
        n, events = owner.max() + 1, sample.loss.events()
        if self.folds > n:  # type: ignore[operator]
            raise ValueError(f"folds={self.folds} is more than the {n} rows; use at most {n}.")
        order = np.random.default_rng(self.seed).permutation(n)
        if events is not None:
            only_events = np.bincount(owner, ~events) == 0
            order = order[np.argsort(only_events[order], kind="stable")]
        labels = np.empty(n, dtype=int)
        labels[order] = np.arange(n) % self.folds
        return labels[owner]


@dataclass(frozen=True, eq=False)
class Holdout:
    X: Any
    loss: Loss
    source: Any = None  # what the model made them from, for saving


def _score_fold(
    sample: Sample, plans: list[tuple[SolverSettings, Array]], split: tuple[Array, Array]
) -> tuple:
    """For each plan, the mean deviance of the test rows, NaN past the end of the fold's path."""
    train, test = split
    training = sample.take(train)
    events = training.loss.events()
    if events is not None and (not events.any() or (events.all() and training.loss.has_row_terms)):
        raise ValueError(
            "A training fold holds only one kind of outcome, so it cannot be fitted. "
            "Use other folds, or a criterion such as lam='bic'."
        )
    weight = sample.loss.total * sample.loss.weights[test].sum()
    scores, failures = [], 0
    for settings, lams in plans:
        method = settings.on(training.problem)
        path = method.path(lams)
        failures += 0 if settings.is_k_step else int((path.violations > method.target).sum())
        deviance = sample.loss.held_out(lambda rows: training.predict(path, sample.X[rows]), train, test)  # noqa: B023
        scores.append(np.full(len(lams), np.nan))
        scores[-1][: len(deviance)] = np.where(np.isfinite(deviance), deviance / weight, np.nan)
    return weight, scores, failures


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
    values = holdout.loss.evaluate(sample.predict(solutions, holdout.X))[0]
    return np.where(np.isfinite(values), 2 * values, np.nan)
