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
from penreg.objective.rows import RowObjective
from penreg.outcomes.base import Outcome
from penreg.partitioned.moments import centred
from penreg.partitioned.passes import Finish
from penreg.partitioned.source import Block, Folding, Source

# From so many Hessians of up to so many columns, it pays to multiply out each row's pairs of columns once.
_MANY_HESSIANS, _FEW_COLUMNS, _PAIRED_CELLS = 6, 80, 2**17
_SMALL_CELLS, _FITS_AT_ONCE = 15_000, 15  # an array of so many cells is below the allocator's 128 kB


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

    def share_of(self, block: Block, is_last: bool) -> Share | None:
        """The last one to be taken of a block may write over its columns."""
        observations = block.observations
        own: Array | slice = slice(None)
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
        Z = centred(X, self.centre, self.gain, self.is_far, in_place=is_last or X is not block.observations.X)
        return Share(RowObjective(Z, loss), block, own)


def _on_share(view: View, job: Callable[[Share], Any], block: Block, is_last: bool = True) -> Any:
    return None if (share := view.share_of(block, is_last)) is None else job(share)


def _on_each(jobs: Sequence[tuple[View, Callable[[Share], Any]]], block: Block) -> tuple[Any, ...]:
    return tuple(_on_share(*each, block, each is jobs[-1]) for each in jobs)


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
    sums, step = np.zeros((len(coefs), len(upper[0]))), max(64, _PAIRED_CELLS // len(upper[0]))
    # Dask's workers give freed memory back at once, so large temporary arrays cost more than the arithmetic.
    pairs, curvatures = np.empty((len(upper[0]), step)), np.empty((len(coefs), step))
    for rows in runs(X.n, step):
        part = objective.share(rows)
        for fits in runs(len(coefs), max(1, _SMALL_CELLS // step)):
            curvatures[fits, : part.n] = part.loss.curvature(part.X.times(coefs[fits]), kind)
        _multiply_pairs(part.X.dense(columns).T, pairs[:, : part.n])
        sums += curvatures[:, : part.n] @ pairs[:, : part.n].T
    found[:, upper[0], upper[1]] = found[:, upper[1], upper[0]] = sums
    return found


def _multiply_pairs(columns: Array, pairs: Array) -> None:
    """Fill in the products of every pair of the `columns` (k, n), in the order of `triu_indices`."""
    columns, first = np.ascontiguousarray(columns), 0
    for j, column in enumerate(columns):
        np.multiply(column, columns[j:], out=pairs[first : (first := first + len(columns) - j)])


def evaluated(objective: RowObjective, coefs: Array) -> tuple[Array, Array]:
    """Its `evaluate`, by small arrays for the same reason. Outside the link's range a value is inf."""
    if len(coefs) < _MANY_HESSIANS or not objective.X.storage.is_dense:
        return objective.evaluate(coefs)
    values, gradients = np.zeros(len(coefs)), np.zeros_like(coefs)
    for rows in runs(objective.n, _SMALL_CELLS // _FITS_AT_ONCE):
        part = objective.share(rows)
        for fits in runs(len(coefs), _FITS_AT_ONCE):
            value, slopes = part.loss.evaluate(part.X.times(coefs[fits]))
            values[fits] += value
            gradients[fits] += part.X.transposed_times(slopes)
    return np.where(np.isfinite(values), values, np.inf), gradients
