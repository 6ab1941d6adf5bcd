"""The factors of a formula: evaluating them, and remembering enough to do it again on new rows."""

import ast
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor, PatsyError

from penreg._messages import listing, unknown
from penreg._typing import Array
from penreg.design import columns
from penreg.design.parsing import Expression

_HANDLES_GAPS = re.compile(
    r"\b(fillna|isna|notna|isnull|notnull|isnan|nan_to_num|[fb]fill|interpolate|shift)\("
)


class Forced(NamedTuple):
    """What C(data, contrast, levels) gives."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Evaluated(NamedTuple):
    """Numbers as an (n, width) array, or labels as a Series."""

    values: Any
    forced: Forced | None = None

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def missing(self) -> Array:
        return np.isnan(self.values).any(axis=1) if self.is_numeric else self.values.isna().to_numpy()

    def take(self, rows: Array) -> "Evaluated":
        return self._replace(values=self.values[rows] if self.is_numeric else self.values.iloc[rows])


@dataclass(eq=False)
class Factor:
    """Plain data, apart from the user's own objects in `namespace`."""

    name: str
    column: Hashable | None
    variables: list[Hashable]  # the columns that it reads
    namespace: dict[str, Any] = field(default_factory=dict)
    learned: dict[str, Any] = field(default_factory=dict)  # patsy's stateful transforms, such as bs()
    levels: list[Any] | None = None

    @classmethod
    def of(cls, expression: Expression, frame: pd.DataFrame, environment: EvalEnvironment) -> "Factor":
        if expression.column is not None:
            return cls(expression.name, expression.column, [expression.column])
        names = _names_in(expression.name)
        outside = environment.namespace
        namespace = {name: outside[name] for name in names if name not in frame and name in outside}
        # Knots or levels that the caller edits later must not change a prediction.
        namespace |= {
            name: each.copy()
            for name, each in namespace.items()
            if isinstance(each, list | dict | np.ndarray)
        }
        for name in ("C", "Q", "I"):  # a user's matrix called C must not replace the formula's own
            namespace.pop(name, None)
        if expression.name.isidentifier() and not namespace:
            raise ValueError(unknown("column", expression.name, frame.columns))
        return cls(expression.name, None, [name for name in names if name in frame], namespace)

    def row_variables(self, count: int) -> dict[str, Any]:
        """Hand over the caller's variables that have a value for each row; from now on they are columns."""
        found = {
            name: self.namespace.pop(name)
            for name, value in list(self.namespace.items())
            if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list)
            and getattr(value, "ndim", 1) > 0
            and len(value) == count
        }
        self.variables += list(found)
        return found

    def _compiled(self) -> tuple[EvalFactor, dict[str, Any], int]:
        factor, state = EvalFactor(self.name), {}  # type: ignore[var-annotated]
        passes = factor.memorize_passes_needed(state, EvalEnvironment([{"C": Forced}, self.namespace]))
        return factor, state, passes

    @property
    def is_stateful(self) -> bool:
        return self.column is None and self._compiled()[2] > 0

    def transforms(self) -> dict[str, Any]:
        """New, untrained objects for the stateful transforms."""
        return {} if self.column is not None else self._compiled()[1]["transforms"]

    def input_gaps(self, data: dict[Hashable, Any], count: int) -> Array:
        """The rows where an input is missing, unless the code deals with that itself.

        They count as missing whatever the code makes of them: a comparison would silently say False.
        """
        gaps = np.zeros(count, dtype=bool)
        for values in data.values() if self.column is not None or not _HANDLES_GAPS.search(self.name) else ():
            found = np.asarray(pd.isna(values))
            gaps |= found if found.ndim == 1 else found.any(axis=1)
        return gaps

    def apply(self, data: dict[Hashable, Any], count: int) -> Evaluated:
        """The values for new rows, missing wherever an input is."""
        present = ~self.input_gaps(data, count)
        if present.all():
            return self.evaluate(data, count)
        kept = np.flatnonzero(present)
        if self.learned and len(kept):
            found = self.evaluate(take_rows(data, kept), len(kept))
        else:
            found = self.evaluate(data, count).take(kept)
        table = (pd.DataFrame(found.values) if found.is_numeric else found.values).set_axis(kept)
        table = table.reindex(np.arange(count))
        return found._replace(values=table.to_numpy() if found.is_numeric else table)

    def evaluate(self, data: dict[Hashable, Any], count: int, learn: bool = False) -> Evaluated:
        if self.column is not None:
            return _classify(data[self.column], self.name, count)
        factor, state, passes = self._compiled()
        try:
            with np.errstate(all="ignore"):
                if learn:
                    for which in range(passes):
                        factor.memorize_chunk(state, which, data)
                        factor.memorize_finish(state, which)
                    self.learned = state["transforms"]
                state["transforms"] = self.learned
                result = factor.eval(state, data)
        except PatsyError as error:
            texts = [
                name for name in self.variables if getattr(data[name], "dtype", None) == np.dtype(object)
            ]
            hint = f" Note that {listing(texts)} holds text, not numbers." if texts else ""
            raise ValueError(
                f"Cannot evaluate {self.name!r} in the formula. {error.message}.{hint}"
            ) from error
        return _classify(result, self.name, count)


def take_rows(data: dict[Hashable, Any], rows: Array) -> dict[Hashable, Any]:
    return {
        name: each.iloc[rows] if isinstance(each, pd.Series) else each[rows] for name, each in data.items()
    }


def _names_in(code: str) -> list[str]:
    """The variables that some code reads, whether bare or through Q('...')."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. An unusual column name goes in Q('...')."
        ) from None
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = []
    for node in nodes:
        if isinstance(node, ast.Name) and not (id(node) in called and node.id in ("C", "Q", "I")):
            names.append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            names.append(str(getattr(node.args[0], "value", "")))
    return list(dict.fromkeys(names))


def _classify(result: Any, name: str, count: int) -> Evaluated:
    forced = result if isinstance(result, Forced) else None
    values = result if forced is None else forced.data
    if np.ndim(values) not in (1, 2) or len(values) != count:
        raise ValueError(f"{name!r} in the formula must give one value for each of the {count} rows.")
    if np.ndim(values) == 2:
        return Evaluated(np.asarray(values, dtype=float))
    column = columns.plain(values if isinstance(values, pd.Series) else pd.Series(values))
    if forced is None and columns.is_plain_number(column.dtype):
        return Evaluated(column.to_numpy(dtype=float)[:, None])
    return Evaluated(column, forced)
