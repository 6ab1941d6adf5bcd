"""The completed data sets as one table, in which a row that is the same in all of them stands once."""

from dataclasses import dataclass

import numpy as np

from penreg._typing import Array
from penreg.design.design import Observations

COMMON = -1  # in place of an imputation's number, for a row that serves them all


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows of each imputation are in the order of the model's."""

    count: int  # of imputations
    rows: Array  # the model's row that each stands for
    imputations: Array

    @classmethod
    def of(cls, count: int, is_copied: Array) -> "Layout":
        if is_copied.all():  # one imputation after another is kinder to the cache
            imputations, rows = np.divmod(np.arange(count * len(is_copied)), len(is_copied))
            return cls(count, rows, imputations)
        copies = np.where(is_copied, count, 1)
        rows = np.repeat(np.arange(len(copies)), copies)
        within = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
        return cls(count, rows, np.where(is_copied[rows], within, COMMON))

    @property
    def copies(self) -> Array:
        """For each row of the stack, how many stand for its row of the model."""
        return np.where(self.imputations == COMMON, 1, self.count)

    @property
    def copies_all(self) -> bool:
        """Whether no row is shared. `of` then puts the imputations one after another."""
        return bool((self.imputations != COMMON).all())

    @property
    def repeats(self) -> int:
        """The rows beyond one for each of the model's."""
        return int(np.count_nonzero(self.imputations > 0))

    def in_imputation(self, number: int) -> Array:
        return np.flatnonzero((self.imputations == number) | (self.imputations == COMMON))

    def take(self, rows: Array) -> "Layout":
        return Layout(self.count, self.rows[rows], self.imputations[rows])


@dataclass(frozen=True, eq=False)
class Stack:
    observations: Observations  # with the weights that the user gave
    layout: Layout

    def completed(self, number: int) -> Observations:
        return self.observations.take(self.layout.in_imputation(number))

    def weighted(self) -> tuple[Observations, Layout]:
        """The rows of positive weight. The copies of a row share its frequency."""
        own, layout = self.observations, self.layout
        freq = own.arrays.get("freq_weights", 1.0)
        shared = {"freq_weights": freq / layout.copies, "imputation": layout.imputations}
        observations, rows = Observations(own.X, own.y, own.arrays | shared).weighted()
        return observations, layout.take(rows)
