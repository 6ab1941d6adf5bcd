"""The user's Dask DataFrame, and the columns that a model's arguments name or add."""

from collections.abc import Hashable, Sequence
from typing import Any

from penreg._messages import unknown
from penreg._typing import Frame
from penreg.design import columns
from penreg.partitioned.passes import Clock, Partitions


class Columns:
    def __init__(self, frame: Frame) -> None:
        self.frame, self.clock = frame.copy(), Clock()  # the caller may assign to a column later
        self._partitions: dict[tuple[Hashable, ...], Partitions] = {}

    def name_of(self, what: str, given: Any) -> Hashable:
        if isinstance(given, str):
            if given not in self.frame.columns:
                raise ValueError(unknown(f"column for {what}:", given, self.frame.columns))
            return given
        if not columns.is_dask(given) or given.ndim != 1:
            raise ValueError(
                f"With a Dask DataFrame, {what} must be the name of a column, or a Dask Series made from the "
                f"frame, not a {type(given).__name__}. Values in memory cannot be matched to its partitions."
            )
        if given.name in self.frame.columns and given._name == self.frame[given.name]._name:
            return given.name
        if (name := f"penreg {given._name}") not in self.frame.columns:
            self.frame = self.frame.assign(**{name: given})
        return name

    def narrowed(self, names: Sequence[Hashable]) -> Frame:
        """With only these columns, so that a format such as Parquet reads no others."""
        # Dask fails to pass a choice of columns through categorize().
        is_categorized = any(type(step).__name__ == "Categorize" for step in self.frame.expr.walk())
        return self.frame if is_categorized else self.frame[list(names)]

    def partitions(self, names: Sequence[Hashable]) -> Partitions:
        if (key := tuple(dict.fromkeys(names))) not in self._partitions:
            self._partitions[key] = Partitions(self.narrowed(key), self.clock)
        return self._partitions[key]
