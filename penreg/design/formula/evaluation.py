"""Evaluating a formula's factors on the data, and settling which rows are used."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import fingerprint_of, nothing_observed, require_rows
from penreg.design.formula.factors import Evaluated, Factor, Inputs, plain_table
from penreg.design.formula.gaps import LAGS, missing_in
from penreg.design.rows import Rows

_USES_A_LAG = re.compile(rf"\.({'|'.join(sorted(LAGS))})\(")
_INDEXED_AS_AN_ARRAY = r"\b{}\[:, "


def made_gaps_note(name: str, count: int, first: Any) -> str:
    return (
        f"{name} is NaN in {count} rows whose inputs are present (the first is row {first!r}); they are "
        "dropped as missing."
    )


def refuse_gaps(what: Any, gaps: Array, rows: Rows) -> None:
    remedy = "missing='raise' was given; fill it, or use missing='drop'"
    rows.require(~gaps, np.full(len(gaps), np.nan), repr(what), remedy)


class Reader:
    """`frame` holds the rows of the subset; those with a missing value are dropped from `rows` at the end.

    Under missing="impute", a row stays if its gaps are in the variables of predictors.
    """

    def __init__(self, rows: Rows, frame: pd.DataFrame, missing: str) -> None:
        self.rows, self.frame, self.missing = rows, frame, missing
        self.notes: list[str] = []
        self._gaps: dict[Any, Array] = {}

    def inputs(self, factor: Factor) -> Inputs:
        """The columns that the factor reads, and the caller's variables that are as long as a column."""
        found: Inputs = {name: columns.plain(self.frame[name]) for name in factor.variables}
        for name, value in factor.row_variables((self.rows.count, self.rows.used)).items():
            if np.ndim(value) == 1:
                found[name] = self.rows.column(name, value).set_axis(self.frame.index)
            elif isinstance(value, pd.DataFrame) and not re.search(
                _INDEXED_AS_AN_ARRAY.format(name), factor.name
            ):
                found[name] = plain_table(self.rows.table(name, value).set_axis(self.frame.index))
            else:
                found[name] = self.rows.table(name, pd.DataFrame(np.asarray(value))).to_numpy()
        return found

    def _note_gaps(self, what: Any, gaps: Array) -> None:
        if gaps.any():
            if self.missing == "raise":
                refuse_gaps(what, gaps, self.rows)
            self._gaps[what] = gaps

    def evaluate(
        self, response: list[tuple[Factor, Inputs]], predictors: list[tuple[Factor, Inputs]],
        extras: dict[str, pd.Series], numbers: Array, names: list[Hashable],
    ) -> tuple[list[Evaluated], Array]:  # fmt: skip
        """Each factor's values on the complete rows, and the positions of those rows in `frame`.

        A lag must see the rows as they stand, so the factors are evaluated first and cut afterwards.
        Knots and centres come from the complete rows, so a factor that has some is then evaluated again.
        """
        count, factors, imputes = len(self.frame), [*response, *predictors], self.missing == "impute"
        complete = np.ones(count, dtype=bool)
        for what, part in extras.items():
            self._note_gaps(what, part.isna().to_numpy())
        for j in () if imputes else np.flatnonzero(np.isnan(fingerprint_of(numbers))):
            self._note_gaps(names[j], np.isnan(numbers[:, j]))
        for name, values in (item for _, inputs in predictors for item in inputs.items()) if imputes else ():
            if missing_in(values, count).all():
                raise ValueError(nothing_observed(name))
        found = [factor.learn(inputs, count, complete) for factor, inputs in factors]
        for place, ((factor, inputs), (evaluated, _)) in enumerate(zip(factors, found)):
            self._note_made_gaps(factor, inputs, gaps := evaluated.missing)
            if imputes and place >= len(response):
                gaps = self._beyond_imputation(factor, inputs, gaps)
            self._note_gaps(factor.name, gaps)
        complete = ~np.logical_or.reduce([~complete, *self._gaps.values()])
        for i, (factor, inputs) in enumerate(factors):
            if factor.learns_from_rows_in_use and complete.any() and not complete.all():
                found[i] = factor.learn(inputs, count, complete)
            if (beyond := found[i][1] & complete).any():
                self.notes.append(
                    factor.extrapolation_note(beyond.sum(), self.rows.label(int(beyond.argmax())))
                )
        self.rows.keep(complete)
        require_rows(self.rows, max(self._gaps, key=lambda what: self._gaps[what].sum(), default=None))
        kept = np.flatnonzero(complete)
        return [evaluated.take(kept) for evaluated, _ in found], kept

    def _beyond_imputation(self, factor: Factor, inputs: Inputs, gaps: Array) -> Array:
        """Those of a predictor's gaps that would remain if its row's variables were filled in."""
        lacks_input = np.logical_or.reduce(
            [gaps & False, *(missing_in(x, len(gaps)) for x in inputs.values())]
        )
        is_by_row = not (factor.mixes_rows or _USES_A_LAG.search(factor.name))
        if is_by_row and not any(isinstance(each, np.ndarray) for each in inputs.values()):
            return gaps & ~lacks_input
        if gaps.any() and lacks_input.any():
            self.notes.append(
                f"{factor.name} is not worked out from its own row's columns alone, so it is not imputed, "
                f"and the {gaps.sum()} rows that lack it are dropped. To keep them, make it a column."
            )
        return gaps

    def _note_made_gaps(self, factor: Factor, inputs: Inputs, missing: Array) -> None:
        if not missing.any() or _USES_A_LAG.search(factor.name):
            return
        made = ~np.logical_or.reduce(
            [~missing, *(missing_in(each, len(missing)) for each in inputs.values())]
        )
        if made.any():
            self.notes.append(made_gaps_note(factor.name, made.sum(), self.rows.label(int(made.argmax()))))
