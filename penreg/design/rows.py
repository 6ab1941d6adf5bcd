"""Keeping every per-row input in step: one alignment, and one mask of the rows in use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing, unknown
from penreg._typing import Array
from penreg.design.columns import plain, to_pandas


@dataclass(eq=False)
class Rows:
    """The `count` rows that the user gave, of which those at the positions `kept` are used."""

    count: int
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    kept: Array | None = None  # None keeps all
    excluded: int = 0  # left out by `subset`, not for a missing value

    @property
    def used(self) -> int:
        return self.count if self.kept is None else len(self.kept)

    @property
    def positions(self) -> Array:
        return np.arange(self.count) if self.kept is None else self.kept

    @property
    def labels(self) -> pd.Index | None:
        return self.index if self.index is None or self.kept is None else self.index[self.kept]

    def label(self, position: int) -> Any:
        """The user's name for a row in use."""
        position = position if self.kept is None else int(self.kept[position])
        return int(position) if self.index is None else self.index[position : position + 1].tolist()[0]

    def keep(self, complete: Array) -> None:
        """Use only those of the rows now in use where `complete` is true."""
        if not complete.all():
            self.kept = np.flatnonzero(complete) if self.kept is None else self.kept[complete]

    def keep_subset(self, subset: Any) -> Array:
        """Use the rows that `frame.loc[subset]` gives, in that order and with its repeats."""
        subset = subset(self.frame) if callable(subset) else to_pandas(subset)
        values = np.asarray(subset)
        if (
            values.dtype.kind in "iuf"
            and values.shape == (self.count,)
            and self.count > 2
            and np.isin(values, (0, 1)).all()
        ):
            raise ValueError("subset holds 0 and 1, which would be read as index labels; add .astype(bool).")
        try:
            picked = pd.Series(np.arange(self.count), self.index).loc[subset]
        except (KeyError, IndexError, ValueError, pd.errors.IndexingError) as error:
            raise ValueError(
                f"subset must be True or False for each row, or a list of index labels: {error}"
            ) from None
        self.kept = np.atleast_1d(picked)
        self.excluded = self.count - len(self.kept)
        if len(self.kept) == 0:
            raise ValueError("subset leaves no rows.")
        return self.kept

    def argument(self, what: str, given: Any) -> pd.Series:
        """As `column`; strata of several columns become one column of tuples."""
        parts = [self.column(what, part) for part in parts_of(what, given, self)]
        if len(parts) == 1:
            return parts[0]
        labels = pd.Series(list(zip(*(part.tolist() for part in parts))), dtype=object)
        return labels.mask(np.logical_or.reduce([part.isna().to_numpy() for part in parts]))

    def table(self, what: str, given: pd.DataFrame) -> pd.DataFrame:
        """A frame on the rows in use: by its index if that has the data's labels, and else by position."""
        try:
            return self.align(what, given)
        except ValueError:
            return self._by_position(what, given)

    def column(self, what: str, given: Any) -> pd.Series:
        """A column name, Series or array, cut down to the rows in use. A Series is matched by its index."""
        given = to_pandas(given)
        if isinstance(given, str):
            if self.frame is None:
                raise ValueError(
                    f"{what}={given!r} names a column, but there is no data frame; pass the values."
                )
            if given not in self.frame:
                raise ValueError(unknown(f"column for {what}:", given, self.frame.columns))
            given = self.frame[given]
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, pd.Series) and self.index is not None:
            return plain(self.align(what, given))
        if not isinstance(given, pd.Series | pd.Categorical):
            given = (
                np.ma.filled(given.astype(object), np.nan)
                if np.ma.isMaskedArray(given)
                else np.asarray(given)
            )
            given = given[:, 0] if given.ndim == 2 and given.shape[1] == 1 else given
            if given.ndim != 1:
                raise ValueError(f"{what} must have one value for each row, not the shape {given.shape}.")
        return plain(self._by_position(what, pd.Series(given)))

    def _by_position(self, what: str, given: Any) -> Any:
        if len(given) == self.count:
            return given if self.kept is None else given.iloc[self.kept]
        if len(given) != self.used:
            raise ValueError(
                f"{what} has {len(given)} rows but the data have {self.count}; the lengths must match."
            )
        return given

    def align(self, what: str, given: Any) -> Any:
        """A Series or frame on the rows in use."""
        index, labels = self.index, self.labels
        if index is None or labels is None or given.index.equals(index):
            return self._by_position(what, given)
        if given.index.equals(labels):
            return given
        if not (given.index.is_unique and index.is_unique):
            raise ValueError(
                f"The index of {what} differs from the data's and has repeated labels, so the rows cannot be "
                "matched. Pass .to_numpy() if they are in the same order."
            )
        absent = labels.difference(given.index, sort=False)
        if len(absent):
            raise ValueError(
                f"{what} ({len(given)} rows) has no value for the index labels {listing(absent, 3)} of the "
                f"data ({self.count} rows). Match the lengths and index, or pass .to_numpy() if the order is "
                "the same."
            )
        return given.loc[labels]

    def require(self, valid: Array, values: Any, what: str, wanted: str) -> None:
        """Raise for the first row in use that is not `valid`."""
        if not valid.all():
            first = int(np.argmin(valid))
            value = np.asarray(values)[first : first + 1].tolist()[0]
            count = len(valid) - np.count_nonzero(valid)
            others = f" (and {count - 1} more)" if count > 1 else ""
            raise ValueError(f"{what} is {value!r} in row {self.label(first)!r}{others}, but {wanted}.")

    def codes(self, what: str, given: Any) -> Array:
        """Labels such as clusters or folds, as whole numbers from 0."""
        column = self.column(what, given)
        self.require(
            column.notna().to_numpy(), column, what, "it may not be missing; drop or fill those rows"
        )
        return pd.factorize(column)[0]


def parts_of(what: str, given: Any, rows: Rows) -> list[Any]:
    """The columns or column names in an argument. Only strata and groups may have several."""
    given = to_pandas(given)
    if what not in ("strata", "groups"):
        return [given]
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if isinstance(given, list | tuple) and given:
        is_per_row = len(given) in (rows.count, rows.used)
        if all(isinstance(part, str) for part in given):
            are_names = rows.frame is not None and (not is_per_row or all(x in rows.frame for x in given))
            return list(given) if are_names else [given]
        if not is_per_row and all(isinstance(part, str) or np.ndim(part) == 1 for part in given):
            return list(given)
        if all(isinstance(part, tuple | list) for part in given):
            return [list(part) for part in zip(*given)]
    return list(given.T) if isinstance(given, np.ndarray) and given.ndim == 2 else [given]


def source_of(what: str, given: Any, rows: Rows) -> str | list[str] | None:
    """The column or columns from which new rows can take this argument."""
    parts = parts_of(what, given, rows)
    if not all(isinstance(part, str) for part in parts):
        return None
    return parts[0] if len(parts) == 1 else parts
