"""Evaluating a formula's factors on some of the rows, with nothing learned from those rows."""

import ast
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._typing import Array
from penreg.design.formula.code import Run, called_name, names_in, parsed
from penreg.design.formula.evaluation import refuse_gaps
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.gaps import LAGS, missing_in
from penreg.design.formula.recipe import as_floats, numbers_of
from penreg.design.formula.transforms import Learned, kind_of
from penreg.design.rows import Rows
from penreg.partitioned.transforms import Call

_ACROSS_ROWS = LAGS | {
    "bfill", "cumcount", "cummax", "cummin", "cumprod", "cumsum", "duplicated", "ewm", "expanding",
    "factorize", "ffill", "groupby", "interpolate", "qcut", "rank", "rolling",
}  # fmt: skip
_PROBED_ROWS, _FEW_VALUES = 50, 10


def _needs_all_rows(name: str) -> ValueError:
    return ValueError(
        f"{name} in the formula depends on other rows than its own, so it would differ from one partition of "
        "a Dask DataFrame to the next. Make it a column with Dask first, or put a computed number in the "
        "formula. center(), scale(), poly() and the splines do work."
    )


def not_a_column(name: str) -> str:
    return (
        f"{name!r} in the formula is not a column of the Dask DataFrame, so its values cannot be matched "
        "to the partitions. Add it with data.assign(), or call its compute() if it is one number."
    )


def _long_variable(factor: Factor, count: int) -> str | None:
    """One of the caller's that may have been meant to hold a value for each row."""
    for name, each in factor.namespace.items():
        is_sequence = isinstance(each, list | tuple | np.ndarray | pd.Series | pd.DataFrame)
        if is_sequence and length_hint(each) >= max(count, _FEW_VALUES):
            return name
    return None


def refuse_known_mixing(factor: Factor) -> None:
    if factor.column is None and _ACROSS_ROWS.intersection(map(called_name, ast.walk(parsed(factor.name)))):
        raise _needs_all_rows(factor.name)


class Unlearned(Exception):
    """Ends a factor's evaluation at the first call that has yet to learn."""

    def __init__(self, source: str, call: Call, rows: Array, has_summary: bool) -> None:
        self.source, self.call, self.rows, self.has_summary = source, call, rows, has_summary

    @property
    def arguments(self) -> Evaluated:
        """In every row."""
        given = np.column_stack(self.call.columns)
        values = np.full((len(self.rows), given.shape[1]), np.nan)
        values[self.rows] = given
        return Evaluated(values)


class _Mixes(Exception):
    pass


class _Frozen(Run):
    def _learn(
        self, function: Any, source: str, rows: Array, args: list[Any], keywords: dict[str, Any]
    ) -> Learned:
        raise Unlearned(source, Call(kind_of(function) or "", args, keywords), rows, self.forgot)


class Value(NamedTuple):
    """Of a factor; or, while it has an `unlearned` call, of that call's arguments."""

    evaluated: Evaluated
    gaps: Array
    made_gaps: Array | None = None  # where its inputs are present
    extrapolated: Array | None = None
    unlearned: Unlearned | None = None
    may_mix_rows: bool = False


def value_of(factor: Factor, frame: pd.DataFrame) -> Value:
    if factor.column is not None:
        column = frame[factor.column]
        is_text = factor.levels is not None and isinstance(column.dtype, pd.StringDtype)
        evaluated = Evaluated(column) if is_text else factor.apply(frame)  # Arrow's text is quicker as it is
        return Value(evaluated, evaluated.missing)
    inputs, count = factor.inputs_in(frame), len(frame)
    lacking = {name: missing_in(each, count) for name, each in inputs.items()}
    try:
        evaluated, run = factor.run(inputs, count, kind=_Frozen)
    except ValueError as error:
        if not isinstance(found := error.__cause__, Unlearned):
            if (name := _long_variable(factor, count)) is not None:
                raise ValueError(f"{error} {not_a_column(name)}") from None
            raise
        if found.has_summary or not found.call.kind:
            raise _needs_all_rows(factor.name) from None
        outside = lacking.keys() - set(names_in(parsed(found.source), factor.namespace)[0])
        gaps = np.logical_or.reduce([~found.rows, *(lacking[name] for name in outside)])
        return Value(found.arguments, gaps, unlearned=found.with_traceback(None), may_mix_rows=True)
    if run.forgot:
        raise _needs_all_rows(factor.name)
    gaps = evaluated.missing
    made = ~np.logical_or.reduce([~gaps, *lacking.values()])
    return Value(
        evaluated,
        gaps,
        made,
        run.extrapolated,
        None,
        run.may_mix_rows or _long_variable(factor, count) is not None,
    )


def _altered(rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """With other numbers, and then with other text, which fewer formulas will take."""
    for step in (1, -1):
        yield rows.iloc[::-1].apply(
            lambda column, step=step: column + step if column.dtype.kind in "fi" else column
        )
    yield rows.apply(lambda column: "!" + column if types.infer_dtype(column) == "string" else column)


def refuse_mixing(factor: Factor, frame: pd.DataFrame, value: Value) -> None:
    """Evaluate a few of the rows alone, and among altered copies of themselves: their values must stay."""
    rows = np.flatnonzero(~value.gaps)[:_PROBED_ROWS]
    if not (value.may_mix_rows and len(rows)):
        return
    inputs = {name: each.iloc[rows].array for name, each in factor.inputs_in(frame).items()}
    own = pd.DataFrame(inputs, pd.RangeIndex(len(rows)))

    def check(company: pd.DataFrame, first: int) -> None:
        places = np.arange(min(len(company), len(rows)))
        if (
            not value_of(factor, company)
            .evaluated.take(first + places)
            .equals(value.evaluated.take(rows[places]))
        ):
            raise _Mixes

    try:
        check(own.iloc[:1], 0)
        check(own, 0)
        for other in _altered(own):
            with suppress(ValueError):  # the code takes no such values, so nothing is known
                check(pd.concat([other, own, other], ignore_index=True), len(rows))
    except (_Mixes, ValueError):
        name = _long_variable(factor, len(frame))
        raise _needs_all_rows(factor.name) if name is None else ValueError(not_a_column(name)) from None


class Evaluation(NamedTuple):
    frame: pd.DataFrame  # the rows of the subset
    numbers: Array  # the plain columns
    values: list[Value]  # of the response's factors, then of the others
    gaps: dict[Hashable, Array]
    rows: Rows  # the complete ones are in use


@dataclass(eq=False)
class Variables:
    """All that a model reads in the data. Each of the row `arguments` and the `subset` is a column."""

    response: list[Factor]
    factors: dict[str, Factor]
    copied: list[Hashable]
    arguments: dict[str, Hashable]
    subset: Hashable | None
    missing: str

    @property
    def all_factors(self) -> list[Factor]:
        return [*self.response, *self.factors.values()]

    @property
    def columns(self) -> list[Hashable]:
        read = (name for factor in self.all_factors for name in factor.variables)
        subset = [] if self.subset is None else [self.subset]
        return list(dict.fromkeys([*self.copied, *read, *self.arguments.values(), *subset]))

    def _numbers(self, frame: pd.DataFrame) -> Array:
        """The `columns` begin with the copied ones, so a slice can spare a copy."""
        first = frame.iloc[:, : len(self.copied)]
        return as_floats(first) if list(first.columns) == self.copied else numbers_of(frame, self.copied)

    def evaluate(self, frame: pd.DataFrame) -> Evaluation | None:
        """None if the subset leaves no row."""
        if self.subset is not None:
            frame = frame[frame[self.subset].to_numpy(dtype=bool, na_value=False)]
        if not len(frame):
            return None
        numbers, rows = self._numbers(frame), Rows(len(frame), frame.index, frame)
        values = [value_of(factor, frame) for factor in self.all_factors]
        gaps: dict[Hashable, Array] = {
            what: frame[name].isna().to_numpy() for what, name in self.arguments.items()
        }
        gaps |= {
            self.copied[j]: np.isnan(numbers[:, j]) for j in np.flatnonzero(np.isnan(numbers.sum(axis=0)))
        }
        gaps |= {factor.name: value.gaps for factor, value in zip(self.all_factors, values)}
        gaps = {what: marks for what, marks in gaps.items() if marks.any()}
        for what, marks in gaps.items() if self.missing == "raise" else ():
            refuse_gaps(what, marks, rows)
        rows.keep(~np.logical_or.reduce([np.zeros(len(frame), dtype=bool), *gaps.values()]))
        return Evaluation(frame, numbers, values, gaps, rows)
