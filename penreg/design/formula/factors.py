"""The factors of a formula: evaluating them, and remembering enough to do it again on new rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from penreg._messages import listing, unknown, warn
from penreg._typing import Array
from penreg.design import columns
from penreg.design.formula import outside
from penreg.design.formula.code import OWN_CALLS, Forced, Run, names_in, parsed, take_rows
from penreg.design.formula.gaps import missing_in
from penreg.design.formula.terms import Expression
from penreg.design.formula.transforms import Learned

Inputs = dict[Hashable, Any]  # a value for each row, under the name by which the code reads it

_PATSY_FORCED = type(patsy.builtins.C([]))
_MOST_PROBED_ROWS = 200


class Evaluated(NamedTuple):
    """Numbers as an (n, width) array, or labels as a Series."""

    values: Any
    forced: Forced | None = None
    gaps: Array | None = None  # rows that count as missing, whatever their value

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def missing(self) -> Array:
        own = np.isnan(self.values).any(axis=1) if self.is_numeric else self.values.isna().to_numpy()
        return own if self.gaps is None else own | self.gaps

    def take(self, rows: Array) -> "Evaluated":
        values = self.values[rows] if self.is_numeric else self.values.iloc[rows]
        return Evaluated(values, self.forced, None if self.gaps is None else self.gaps[rows])

    def masked(self) -> "Evaluated":
        """With NaN in every missing row."""
        if self.gaps is None or not self.gaps.any():
            return self
        if self.is_numeric:
            return Evaluated(np.where(self.gaps[:, None], np.nan, self.values))
        has_order = isinstance(self.values.dtype, pd.CategoricalDtype)
        return Evaluated(
            (self.values if has_order else self.values.astype(object)).mask(self.gaps), self.forced
        )

    def equals(self, other: "Evaluated") -> bool:
        ours, theirs = self.masked().values, other.masked().values
        if self.is_numeric and other.is_numeric:
            close = np.allclose(ours, theirs, 1e-7, 1e-12, True) if ours.shape == theirs.shape else False
            return bool(close)
        return pd.Index(np.ravel(ours), object).equals(pd.Index(np.ravel(theirs), object))


@dataclass(eq=False)
class Factor:
    """Plain data, apart from the user's own objects in `namespace`."""

    name: str
    column: Hashable | None
    variables: list[Hashable]  # the columns that it reads
    namespace: dict[str, Any] = field(default_factory=dict)
    learned: dict[str, Learned] = field(default_factory=dict)  # by the text of each call, such as bs(x, 4)
    levels: list[Any] | None = None
    tables: dict[str, list[Hashable]] = field(default_factory=dict)  # the columns of d that d['x'] reads
    # Of each variable in the fitted rows, as `columns.dtype_of` gives it.
    dtypes: dict[Hashable, str | tuple[list[Any], bool]] = field(default_factory=dict)
    mixes_rows: bool = False  # whether a row's value depends on the other rows, as a rank does
    as_numpy: bool = False  # fitted by a release whose arithmetic was NumPy's, overflow and all

    @classmethod
    def of(cls, expression: Expression, frame: pd.DataFrame, callers: Mapping[str, Any]) -> "Factor":
        if expression.column is not None:
            return cls(expression.name, expression.column, [expression.column])
        read, called = names_in(parsed(expression.name), callers)
        variables = [name for name in read if name in frame]
        wanted = [name for name in read if name not in frame] + [n for n in called if n not in OWN_CALLS]
        namespace = {name: callers[name] for name in wanted if isinstance(name, str) and name in callers}
        # Knots or levels that the caller edits later must not change a prediction.
        namespace |= {
            name: each.copy()
            for name, each in namespace.items()
            if isinstance(each, list | dict | np.ndarray)
        }
        if expression.name.isidentifier() and not namespace:
            raise ValueError(unknown("column", expression.name, frame.columns))
        return cls(expression.name, None, variables, namespace)

    def __getstate__(self) -> dict[str, Any]:
        namespace = {name: outside.picklable(each) for name, each in self.namespace.items()}
        return vars(self) | {"namespace": namespace}

    @property
    def columns_read(self) -> list[Hashable]:
        return [*self.variables, *(name for names in self.tables.values() for name in names)]

    def row_variables(self, counts: tuple[int, int]) -> dict[str, Any]:
        """Hand over the caller's variables that have a value for each row; from now on they are columns."""
        candidates = {name: outside.as_rows(value, counts) for name, value in self.namespace.items()}
        long = {name: value for name, value in candidates.items() if value is not None}
        if not long:
            return {}
        constants, read = outside.summaries(self.name, self.namespace, long)
        self.learned = {source: Learned("constant", {"value": value}) for source, value in constants.items()}
        found = {name: value for name, value in long.items() if name in read}
        for name, value in found.items():
            if isinstance(value, pd.DataFrame):
                self.tables[name] = outside.columns_picked(self.name, self.namespace, name, value)
                found[name] = value[self.tables[name]]
            else:
                self.variables.append(name)
        self.namespace = {name: value for name, value in self.namespace.items() if name not in long}
        return found

    def learn(self, inputs: Inputs, count: int, rows: Array) -> tuple[Evaluated, Array]:
        """The values in all `count` rows, and where they are extrapolated; splines and the like learn from
        those marked in `rows`."""
        if self.column is not None:
            return _classify(inputs[self.column], self.name, count), np.zeros(count, dtype=bool)
        self.learned = {source: each for source, each in self.learned.items() if each.kind == "constant"}
        self.dtypes = {
            name: columns.dtype_of(each) for name, each in inputs.items() if isinstance(each, pd.Series)
        }
        evaluated, run = self.run(inputs, count, rows)
        self.mixes_rows = run.may_mix_rows and self._depends_on_company(inputs, evaluated)
        return evaluated, run.extrapolated

    @property
    def learns_from_rows_in_use(self) -> bool:
        return any(each.kind not in ("constant", "summary", "bins") for each in self.learned.values())

    def _depends_on_company(self, inputs: Inputs, evaluated: Evaluated) -> bool:
        present = np.flatnonzero(~evaluated.missing)
        scattered = np.random.default_rng(0).permutation(present)[: min(len(present) // 2, _MOST_PROBED_ROWS)]
        filled = [present[missing_in(each, len(evaluated.missing))[present]][:1] for each in inputs.values()]
        for rows in (scattered, scattered[:2], present[:1], present[-1:], *filled):
            part = {name: take_rows(each, rows) for name, each in inputs.items()}
            try:
                if len(rows) and not self.run(part, len(rows))[0].equals(evaluated.take(rows)):
                    return True
            except ValueError:  # such rows will be refused aloud when they are predicted
                continue
        return False

    def apply(self, frame: pd.DataFrame) -> Evaluated:
        """The values for new rows, with NaN where they are missing."""
        if self.column is not None:
            return _classify(columns.plain(frame[self.column]), self.name, len(frame))
        evaluated, run = self.run(self.inputs_in(frame), len(frame))
        if self.mixes_rows or run.forgot:
            warn(
                f"{self.name} is worked out anew from the rows given, so a row's prediction depends on the "
                "others. Compute it as a column of the data, for the fitted and the new rows together."
            )
        if run.extrapolated.any():
            warn(self.extrapolation_note(run.extrapolated.sum(), frame.index[run.extrapolated].tolist()[0]))
        return evaluated.masked()

    def inputs_in(self, frame: pd.DataFrame) -> Inputs:
        inputs: Inputs = {name: self._as_fitted(name, columns.plain(frame[name])) for name in self.variables}
        return inputs | {name: plain_table(frame[names]) for name, names in self.tables.items()}

    def extrapolation_note(self, count: int, first: Any) -> str:
        return (
            f"{self.name} is extrapolated in {count} rows that lie beyond its boundary knots (the "
            f"first is row {first!r}). lower_bound= and upper_bound= set those knots."
        )

    def _as_fitted(self, name: Hashable, column: pd.Series) -> pd.Series:
        """With the dtype of the fitted rows, on which a comparison such as grade > 'low' depends."""
        fitted = self.dtypes.get(name)
        if fitted is None or fitted == columns.dtype_of(column):
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = columns.plain(column.astype(object))
        if isinstance(fitted, str):
            return columns.as_kind(column, fitted)
        levels, ordered = fitted
        if not ordered and ".cat." not in self.name:
            levels = list(dict.fromkeys([*levels, *column.dropna().unique()]))
        codes = columns.codes_of(column, levels, repr(name))
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered), column.index, name=name)

    def run(
        self, inputs: Inputs, count: int, learn_from: Array | None = None, kind: type[Run] = Run
    ) -> tuple[Evaluated, Run]:
        namespace = outside.with_imports(self.namespace)
        try:
            run = kind(self.name, inputs, count, namespace, self.learned, learn_from, self.as_numpy)
        except Exception as error:  # the user's code may raise anything
            texts = [
                name for name, each in inputs.items() if getattr(each, "dtype", None) == np.dtype(object)
            ]
            is_about_text = texts and isinstance(error, TypeError | AttributeError)
            hint = f" Note that {listing(texts)} holds text, not numbers." if is_about_text else ""
            why = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise ValueError(
                f"Cannot evaluate {self.name!r} in the formula: {why.rstrip('.')}.{hint}"
            ) from error
        return _classify(run.result.value, self.name, count)._replace(gaps=run.result.gaps), run


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(columns.plain) if len(table) else table


def _classify(result: Any, name: str, count: int) -> Evaluated:
    forced: Forced | None = None
    # patsy's own kind comes from a function of the user's that calls patsy's C.
    while isinstance(result, Forced | _PATSY_FORCED):
        outer = forced or Forced(None)
        contrast = result.contrast if outer.contrast is None else outer.contrast
        forced = Forced(None, contrast, result.levels if outer.levels is None else outer.levels)
        result = result.data
    if np.ndim(result) not in (1, 2) or len(result) != count:
        raise ValueError(f"{name!r} in the formula must give one value for each of the {count} rows.")
    if np.ndim(result) == 2:
        return Evaluated(np.asarray(result, dtype=float))
    column = columns.plain(result if isinstance(result, pd.Series) else pd.Series(result))
    if forced is None and columns.is_plain_number(column.dtype):
        return Evaluated(column.to_numpy(dtype=float)[:, None])
    return Evaluated(column, forced)
