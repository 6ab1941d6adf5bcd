"""What classes and ordered grades share: labels for a response, and probabilities for a prediction."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Observations, finite_numbers, row_numbers
from penreg.design.labels import check_spelling
from penreg.outcomes.base import Outcome

_MOST_CLASSES = 200  # the work grows with their square, and more are a sign of a numeric response


class Effects(NamedTuple):
    """Parameter c adds itself, times the column column_of[c] and the row patterns[c], to a row's m etas.

    The column p, one past the last, is a column of ones. An offset enters as a coefficient's column would.
    """

    column_of: Array
    patterns: Array


class ClassOutcome(Outcome):
    """Here `etas` has a row for each row of data, and a column for each linear predictor."""

    classes: list[object]

    def order_of(self, column: pd.Series, what: str) -> list[object]:
        return columns.levels_of(column)

    def effects(self, parameters: Array, p: int) -> Effects:
        """Of these coefficients, and of any nuisance parameters, which are numbered on from them."""
        raise NotImplementedError

    def probabilities(self, etas: Array) -> Array:
        raise NotImplementedError

    def probability_slopes(self, etas: Array) -> Array:
        """The derivatives of the `probabilities` in the etas: (n, K, m)."""
        raise NotImplementedError

    def observe(self, design: Design, training: bool) -> Observations:
        what, arrays = design.response_label, row_numbers(design.extras, design.rows)
        if (count := len(design.response)) != 1:
            raise ValueError(
                f"The response has {count} columns, but this model takes one, with each row's label. For a "
                "table of counts, give a row for each cell, and the counts as freq_weights."
            )
        column = columns.plain(design.response[0])
        if columns.is_plain_number(column.dtype):
            finite_numbers(column, what, design.rows)
            if column.dtype.kind == "f" and (column.abs() >= 2**53).any():
                raise ValueError(
                    f"{what} has labels too large to be told apart as floats. Put it in C(...), or make it "
                    "a categorical."
                )
            column = columns.as_kind(column, "i")
        has_weight = (
            np.prod([arrays.get(name, np.ones(len(column))) for name in ("freq_weights", "var_weights")], 0)
            > 0
        )
        if training:
            self.classes = self.order_of(column[has_weight], what)
            check_spelling([each for each in self.classes if isinstance(each, str)], what)
        codes = np.zeros(len(column))  # a row without weight may have any label
        is_read = has_weight | column.isin(self.classes).to_numpy()
        codes[is_read] = columns.codes_of(column[is_read], self.classes, what)
        return Observations(design.X, np.where(is_read, codes, -1.0), arrays)

    def for_imputing(self, observations: Observations) -> tuple[Array, str]:
        return 1.0 * (observations.y[:, None] == np.arange(1, len(self.classes))), "the response"

    def check(self, observations: Observations, response_label: str) -> None:
        if len(self.classes) < 2:
            raise ValueError(
                f"{response_label} has only one class, {listing(self.classes)}; the model needs at least two."
            )
        if len(self.classes) > _MOST_CLASSES:
            raise ValueError(
                f"{response_label} has {len(self.classes)} different values, and this model takes up to "
                f"{_MOST_CLASSES}. Merge some, or for a measurement use penreg.ols or penreg.quantreg."
            )
