"""Runs of columns that are kept or dropped together."""

from functools import cached_property

import numpy as np

from penreg._typing import Array


class Blocks:
    """Block g holds the columns starts[g]:starts[g + 1]. Arrays may have a leading axis of fits."""

    def __init__(self, starts: Array) -> None:
        self.starts = starts
        self.count = len(starts) - 1
        self.grouped = self.count < starts[-1]

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.starts)

    def sums(self, per_column: Array) -> Array:
        return np.add.reduceat(per_column, self.starts[:-1], axis=-1) if self.grouped else per_column

    def norms(self, per_column: Array) -> Array:
        return np.sqrt(self.sums(per_column**2)) if self.grouped else np.abs(per_column)

    def spread(self, per_block: Array) -> Array:
        return np.repeat(per_block, self.widths, axis=-1) if self.grouped else per_block

    def directions(self, per_column: Array) -> Array:
        """Each block scaled to length 1, or left at 0."""
        if not self.grouped:
            return np.sign(per_column)
        norms = self.spread(self.norms(per_column))
        return per_column / np.where(norms > 0, norms, 1.0)

    def columns(self, chosen: Array) -> Array:
        """The columns of the blocks marked in the boolean `chosen`."""
        return np.flatnonzero(self.spread(chosen))

    def take(self, chosen: Array) -> "Blocks":
        return Blocks(np.concatenate([[0], np.cumsum(self.widths[chosen])]))
