"""A block of rows as its share of one sample's objective, and the sums that workers take of it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.losses.base import Curvature
from penreg.losses.binomial import BinomialLoss
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective
from penreg.outcomes.base import Outcome
from penreg.partitioned.moments import centred
from penreg.partitioned.passes import Finish
from penreg.partitioned.source import Block, Folding, Source

# From so many Hessians of up to so many columns, it pays to multiply out each row's pairs of columns once.
_MANY_HESSIANS, _FEW_COLUMNS, _PAIRED_CELLS = 6, 80, 2**17


class Share(NamedTuple):
    """The weights in its loss are shares of the whole sample's, so that sums over blocks are the sample's."""

    objective: RowObjective
    block: Block
    rows: Array | slice  # the block's row that each of its own is


@dataclass(frozen=True, eq=False)
class View:
    """A sample's rows, in its base columns (X - centre) * gain, and with `shift` taken from the response."""

    outcome: Outcome
    centre: Array
    gain: Array
    is_far: Array
    shift: float
    total: float
    by_trial: bool = False
    fold: int | None = None  # the one that is left out
    is_held_out: bool = False  # only that fold instead

    def share_of(self, block: Block) -> Share | None:
        observations, rows = block.observations, slice(None)
        own: Array | slice = rows
        if self.fold is not None:
            own = np.flatnonzero((block.folds == self.fold) == self.is_held_out)
            if not len(own):
                return None
            observations = observations.take(own)
        X, loss = observations.X, self.outcome.loss(observations)
        if self.by_trial:
            assert isinstance(loss, BinomialLoss)
            cells, loss = loss.by_trial()
            X, own = X[cells], cells if isinstance(own, slice) else own[cells]
        loss = loss.shifted(self.shift) if self.shift else loss
        loss.weights, loss.total = loss.freq * loss.var_weights / self.total, self.total
        return Share(RowObjective(centred(X, self.centre, self.gain, self.is_far), loss), block, own)


def _on_share(view: View, job: Callable[[Share], Any], block: Block) -> Any:
    return None if (share := view.share_of(block)) is None else job(share)


def _on_each(jobs: Sequence[tuple[View, Callable[[Share], Any]]], block: Block) -> tuple[Any, ...]:
    return tuple(_on_share(view, job, block) for view, job in jobs)


@dataclass(frozen=True, eq=False)
class Shares:
    """The rows of one sample, as the driver reaches them."""

    source: Source
    view: View
    folding: Folding | None = None

    def total(
        self, job: Callable[[Share], Any], keys: Sequence[Hashable] = (), finish: Finish | None = None,
        buckets: int = 1,
    ) -> Any:  # fmt: skip
        return self.source.total(partial(_on_share, self.view, job), self.folding, keys, finish, buckets)


def in_one_pass(jobs: Sequence[tuple[Shares, Callable[[Share], Any]]]) -> tuple[Any, ...]:
    """The total of each job. The samples have one source, and the same folds if any."""
    folding = next((shares.folding for shares, _ in jobs if shares.folding is not None), None)
    return jobs[0][0].source.total(partial(_on_each, [(shares.view, job) for shares, job in jobs]), folding)


def hessians_of(
    objective: RowObjective, coefs: Array, kind: Curvature, columns: Array | None = None
) -> Array:
    """(fits, k, k), over these columns."""
    X, loss = objective.X, objective.loss
    k = X.p if columns is None else len(columns)
    if len(coefs) < _MANY_HESSIANS or k > _FEW_COLUMNS or not X.storage.is_dense:
        return np.array([X.gram(loss.curvature(X.times(coef), kind), columns) for coef in coefs]).reshape(
            -1, k, k
        )
    upper, found = np.triu_indices(k), np.empty((len(coefs), k, k))
    sums, step = np.zeros((len(coefs), len(upper[0]))), max(256, _PAIRED_CELLS // len(upper[0]))
    for rows in runs(X.n, step):
        part = objective.share(rows)
        sums += part.loss.curvature(part.X.times(coefs), kind) @ _pairs(part.X, columns).T
    found[:, upper[0], upper[1]] = found[:, upper[1], upper[0]] = sums
    return found


def _pairs(X: Matrix, columns: Array | None) -> Array:
    """The products of every pair of columns, in the order of `triu_indices`."""
    Z = np.ascontiguousarray(X.dense(columns).T)
    pairs, first = np.empty((len(Z) * (len(Z) + 1) // 2, X.n)), 0
    for j, column in enumerate(Z):
        np.multiply(column, Z[j:], out=pairs[first : (first := first + len(Z) - j)])
    return pairs
