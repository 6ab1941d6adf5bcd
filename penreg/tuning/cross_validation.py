"""Scores on rows that a fit has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import NamedTuple

import numpy as np

from penreg._progress import Progress, parallel_map
from penreg._runs import runs
from penreg._typing import Array
from penreg.objective.two_way import cells_of
from penreg.solvers.lqa.stack import stack_size
from penreg.tuning.held_out import Fold, FoldScores, Plan, finished
from penreg.tuning.overfitting import overfitted_from
from penreg.tuning.sample import Sample

_FIRST_STAGE, _STAGE = 10, 4  # lambdas
_MOST_BYTES_IN_STEP = 2**31
TOO_FEW_FOLDS = "Cross-validation needs at least two folds, and two training rows in each."


@dataclass(frozen=True, eq=False)
class Folds:
    """A number of random folds, a label for each of the model's rows, or (train, test) pairs of them."""

    folds: int | Array | list[tuple[Array, Array]]
    rule: str
    seed: int
    clusters: Array | None = None  # a number for each of the model's rows; random folds keep them whole
    measure: str = "deviance"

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
            raise ValueError(TOO_FEW_FOLDS)
        return splits

    def would_split(self, sample: Sample, clusters: Array) -> bool:
        """Whether some fold trains and tests on one of these clusters of the sample's rows."""
        return any(np.isin(clusters[test], clusters[train]).any() for train, test in self.splits(sample))

    def name(self, sample: Sample, count: int) -> str:
        are_whole = self.clusters is not None and (
            isinstance(self.folds, int) or not self.would_split(sample, sample.of_own_rows(self.clusters))
        )
        return (
            f"{count}-fold CV"
            + " of whole clusters" * are_whole
            + f", {self.measure}" * (self.measure != "deviance")
        )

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
        n, classes, lowest = owner.max() + 1, sample.loss.classes(), None
        if classes is not None:
            lowest = np.full(n, classes.max())
            np.minimum.at(lowest, owner, classes)
        return dealt(n, lowest, count, self.seed)[owner]


def dealt(n: int, classes: Array | None, count: int, seed: int) -> Array:
    """A fold for each of n rows, which are dealt out in a random order, one class after another."""
    if count > n:
        raise ValueError(f"folds={count} is more than the {n} rows; use at most {n}.")
    order = np.random.default_rng(seed).permutation(n)
    if classes is not None:
        order = order[np.argsort(classes[order], kind="stable")]
    labels = np.empty(n, dtype=int)
    labels[order] = np.arange(n) % count
    return labels


def _balanced(sample: Sample, clusters: Array, count: int, rng: np.random.Generator) -> Array:
    """Each row's fold."""
    owner, freq, classes = (
        np.unique(clusters, return_inverse=True)[1],
        sample.loss.freq,
        sample.loss.classes(),
    )
    amounts = (
        [freq]
        if classes is None
        else [freq, *(freq * (classes == each) for each in np.unique(classes)[::-1])]
    )
    shares = np.column_stack([np.bincount(owner, each) / each.sum() for each in amounts if each.any()])
    return balanced(shares, count, rng)[owner]


def balanced(shares: Array, count: int, rng: np.random.Generator) -> Array:
    """Each cluster's fold, from its `shares` of the rows and of each class.

    From the largest down, a cluster joins the fold that has least of what it brings.
    """
    # The order is only roughly by size, or clusters of distinct sizes would leave the seed nothing to do.
    order = np.argsort(-shares.max(axis=1) * rng.uniform(1, 2, len(shares)))
    loads, labels = np.zeros((count, shares.shape[1])), np.empty(len(shares), dtype=int)
    for cluster in order:
        labels[cluster] = fold = (loads @ shares[cluster]).argmin()
        loads[fold] += shares[cluster]
    return labels


class Curve(NamedTuple):
    """The mean held-out score at each lambda, lower being better; NaN beyond where every fold was fitted."""

    mean: Array
    error: Array
    failures: int
    overfitted_from: int | None  # how many lambdas were scored, if the rest were not worth it


def curve_of(folds: Sequence[FoldScores], plan: int, hopeless: float) -> Curve:
    shares = np.array([fold.weight for fold in folds]) / sum(fold.weight for fold in folds)
    per_fold = np.array([fold.held_out[plan] for fold in folds])
    mean, end = shares @ per_fold, None
    with np.errstate(over="ignore"):
        error = np.sqrt(shares @ (per_fold - mean) ** 2 / max(len(shares) - 1, 1))
    if hopeless:
        end = overfitted_from(mean, error, shares @ np.array([fold.fitted[plan] for fold in folds]), hopeless)
    scored = min(fold.reached[plan] for fold in folds) if end is None else end
    mean[scored:] = error[scored:] = np.nan
    return Curve(mean, error, sum(int(fold.failed[plan][:scored].sum()) for fold in folds), end)


def _advance_in_step(folds: list[Fold], lengths: Array, hopeless: float, n_jobs: int | None) -> None:
    """A stage at a time, until a plan is overfitted or one of its folds has saturated."""
    ends = np.minimum(lengths, _FIRST_STAGE)
    with Progress(int(lengths.sum()), "folds") as progress:
        done = 0
        while ends.any():
            parallel_map(partial(Fold.advance, ends=ends), folds, n_jobs, "folds", "threads", in_place=True)
            reached = np.min([fold.reached for fold in folds], axis=0)
            progress.advance(int(reached.sum()) - done)
            done = int(reached.sum())
            is_open = np.array(
                [curve_of(folds, plan, hopeless).overfitted_from is None for plan in range(len(ends))]
            )
            is_open &= (ends > 0) & (reached >= ends) & (reached < lengths)
            ends = np.minimum(lengths, reached + _STAGE) * is_open


def _with_a_score(folds: list[Fold], measure: str) -> list[Fold]:
    if not (kept := [fold for fold in folds if fold.has_a_score]):
        raise ValueError(
            f"No fold has a value of measure={measure!r}: their rows are too few to compare, or have only "
            "absorbed levels or strata that the other folds lack. Use fewer folds, or the deviance."
        )
    return kept


@singledispatch
def cross_validate(
    sample: Sample, plans: list[Plan], folds: Folds, n_jobs: int | None, hopeless: float = 0.0
) -> tuple[list[Curve], str]:
    """A curve for each plan, and the folds' name. With `hopeless_below`'s deviance, a curve may end early."""
    splits = folds.splits(sample)
    seeds = np.random.SeedSequence(folds.seed).spawn(len(splits))
    each = [Fold(sample, plans, split, folds.measure, seed) for split, seed in zip(splits, seeds)]
    name = folds.name(sample, len(each))
    if folds.measure != "deviance":  # which may still improve where the deviance has long been rising
        each, hopeless = _with_a_score(each, folds.measure), 0.0
    # Folds that go in step are all held at once. Where they cannot be, the same curves take longer.
    copies = len(each) * (1 if sample.codes is None else 2)  # a fold keeps its net columns too
    if hopeless and copies * sample.matrix.storage.nbytes <= _MOST_BYTES_IN_STEP:
        _advance_in_step(each, np.array([len(lams) for _, lams in plans]), hopeless, n_jobs)
    else:
        size = min(stack_size(sample.problem, *plan) for plan in plans)
        stacks = [each[some] for some in runs(len(each), size)]
        each = [fold for done in parallel_map(finished, stacks, n_jobs, "folds", "threads") for fold in done]
    return [curve_of(each, plan, hopeless) for plan in range(len(plans))], name
