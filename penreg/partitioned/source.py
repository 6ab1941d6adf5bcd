"""A model's rows in a Dask DataFrame: each pass builds their columns anew, a block at a time."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from penreg._runs import runs
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Observations, Schema, fingerprint_of, require_finite
from penreg.design.formula.products import COLUMNS_PER_CODE, as_slice
from penreg.design.formula.read import response_columns
from penreg.design.rows import Rows
from penreg.outcomes.base import Outcome
from penreg.partitioned.evaluation import Evaluation, Variables
from penreg.partitioned.frame import Columns
from penreg.partitioned.passes import Finish
from penreg.partitioned.sums import added
from penreg.storage.kinds import storage_of

_BLOCK_CELLS, _LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 2**20, 2**11, 2**17
_SAMPLED_ROWS = 64
CHANGED = (
    "The Dask DataFrame gave other rows in this pass than in an earlier one. Its files, and the formula's "
    "functions, must not change while a model uses them. Write out or persist a frame that is shuffled or "
    "random."
)


class Folding(Protocol):
    """Gives each row its fold."""

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """Those that it reads; with none, it goes by the rows' positions."""

    def of(self, block: "Block") -> Array: ...


@dataclass(eq=False)
class Block:
    """Some complete rows of positive weight."""

    observations: Observations
    rows: Rows  # their places in the frame of their partition, and their labels
    partition: int
    first: int  # how many such rows come before them in the partition
    folds: Array | None = None

    def keys(self, names: Sequence[Hashable], what: str) -> pd.DataFrame:
        """Columns of labels, such as clusters."""
        assert self.rows.frame is not None
        found = {}
        for place, name in enumerate(names):
            column = self.rows.frame[name].iloc[self.rows.positions]
            if isinstance(column.dtype, pd.CategoricalDtype):  # each partition may have its own categories
                column = column.astype(object)
            column = columns.plain(column).reset_index(drop=True)
            self.rows.require(
                column.notna().to_numpy(), column, what, "it may not be missing; drop or fill those rows"
            )
            found[place] = column
        return pd.DataFrame(found)


@dataclass(eq=False)
class Builder:
    """What a worker needs to make blocks."""

    variables: Variables
    schema: Schema
    outcome: Outcome

    @property
    def _block_rows(self) -> int:
        """Products of labels are kept as codes, and take little room."""
        recipe = self.schema.recipe
        assert recipe is not None
        of_labels = [part for _, part in recipe.parts if all(contrast is not None for _, contrast in part)]
        widths = [math.prod(np.shape(contrast)[1] for _, contrast in part) for part in of_labels]  # type: ignore[arg-type]
        cost = len(recipe.names) - sum(max(width - COLUMNS_PER_CODE, 0) for width in widths)
        return int(np.clip(_BLOCK_CELLS // cost, _LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS))

    def evaluations(self, frame: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, Evaluation | None]]:
        parts = (frame.iloc[rows] for rows in runs(len(frame), self._block_rows))
        return ((part, self.variables.evaluate(part)) for part in parts)

    def parts(
        self, frame: pd.DataFrame, number: int
    ) -> Iterator[tuple[pd.DataFrame, Evaluation | None, Block | None]]:
        first = 0
        for part, found in self.evaluations(frame):
            block = None
            if found is not None and found.rows.used:
                observations, used = self.observations(found), replace(found.rows)
                used.keep(observations.has_weight)
                if used.used:
                    block = Block(observations.weighted()[0], used, number, first)
                    first += used.used
            yield part, found, block

    def observations(self, found: Evaluation) -> Observations:
        recipe, rows, variables = self.schema.recipe, found.rows, self.variables
        assert recipe is not None
        kept, count = rows.positions, len(variables.response)
        evaluated = [
            each.evaluated if rows.kept is None else each.evaluated.take(kept) for each in found.values
        ]
        coded = recipe.coded(dict(zip(variables.factors, evaluated[count:])))
        X = recipe.matrix([(slice(None), found.numbers[as_slice(kept)])], coded, len(kept), is_fitted=True)
        require_finite(X, self.schema.names, rows, fingerprint_of(X))
        extras = {what: found.frame[name].iloc[as_slice(kept)] for what, name in variables.arguments.items()}
        design = Design(self.schema, X, response_columns(evaluated[:count]), extras, rows)
        return self.outcome.observe(design, training=False)


class Checksum(NamedTuple):
    """Of a partition's responses."""

    rows: int
    total: float
    size: float
    in_order: float

    @classmethod
    def of(cls, block: Block) -> "Checksum":
        y = block.observations.y
        places = (block.first + np.arange(len(y))) % 1009 / 1009
        return cls(len(y), y.sum(), np.abs(y).sum(), float(y @ places))


class Checks(NamedTuple):
    """What tells whether two passes saw the same rows."""

    by_partition: dict[int, Checksum]
    column_sums: Array
    column_sizes: Array  # roughly, for the rounding of those sums

    @classmethod
    def of(cls, block: Block) -> "Checks":
        X = block.observations.X
        sums, sample = X.T @ np.ones(X.shape[0]), storage_of(X[:_SAMPLED_ROWS]).dense()
        sizes = np.abs(sums) + X.shape[0] * np.abs(sample).max(axis=0)
        return cls({block.partition: Checksum.of(block)}, sums, sizes)

    def agree(self, other: "Checks", by_position: bool) -> bool:
        """Unless the rows' positions matter, Dask may have cut the frame in other places."""
        own, others = (np.array(list(each.by_partition.values())) for each in (self, other))
        if not by_position:
            own, others = (each[:, :3].sum(axis=0, keepdims=True) for each in (own, others))
        if own.shape != others.shape or (own[:, 0] != others[:, 0]).any():
            return False
        gaps = np.abs(self.column_sums - other.column_sums)
        are_alike = (gaps <= 1e-10 * (self.column_sizes + other.column_sizes + own[:, 0].sum() * 1e-3)).all()
        return bool(are_alike and (np.abs(own - others)[:, 1:] <= 1e-11 * own[:, 2:3]).all())


def _on_blocks(
    builder: Builder, job: Callable[[Block], Any], folding: Folding | None, has_tables: bool,
    frame: pd.DataFrame, number: int,
) -> Any:  # fmt: skip
    total = checks = None
    for _, _, block in builder.parts(frame, number):
        if block is not None:
            block.folds, checks = (
                None if folding is None else folding.of(block),
                added(checks, Checks.of(block)),
            )
            total = added(total, job(block))
    if not has_tables:
        return total, checks
    sums, tables = total or (None, {})
    return (sums, checks), tables


class Source:
    def __init__(self, columns: Columns, builder: Builder, checks: Checks) -> None:
        self.columns, self.builder, self._checks = columns, builder, checks
        self.known: dict[Hashable, Any] = {}  # answers that took a pass
        self._labels: dict[tuple[int, int], Any] = {}

    def number_for(self, place: tuple[int, int], label: Any) -> int:
        """For a row that a note may name, from its partition and its place there."""
        self._labels[place] = label
        return list(self._labels).index(place)

    def label_of(self, number: int) -> Any:
        return list(self._labels.values())[number]

    @property
    def starts(self) -> dict[int, int]:
        """How many rows come before each partition that has any."""
        sums = self._checks.by_partition
        return dict(zip(sums, np.cumsum([0, *(each.rows for each in sums.values())]).tolist()))

    def total(
        self, job: Callable[[Block], Any], folding: Folding | None = None, keys: Sequence[Hashable] = (),
        finish: Finish | None = None, buckets: int = 1,
    ) -> Any:  # fmt: skip
        """As in `Partitions`, for a job on blocks that may read the columns `keys` too."""
        names = [*self.builder.variables.columns, *(() if folding is None else folding.columns), *keys]
        on_blocks = partial(_on_blocks, self.builder, job, folding, finish is not None)
        found = self.columns.partitions(names).total(on_blocks, finish, buckets)
        sums, checks = (found if finish is None else found[0]) or (None, None)
        if checks is None or not self._checks.agree(checks, folding is not None and not folding.columns):
            raise ValueError(CHANGED)
        return sums if finish is None else (sums, found[1])
