"""Single columns of any dtype, as plain numbers or as labels."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._messages import listing
from penreg._typing import Array

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_NUMBER = re.compile(r"[\s(]*[<>~]?[-+−]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[\s%)$€£¥-]*")  # noqa: RUF001
_STARTS_LIKE_A_NUMBER = re.compile(r"\W*\d")
_MISSING_MARKS = ("", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a")
_FEW_LEVELS = 10


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def to_pandas(data: Any) -> Any:
    """A polars frame or series in pandas; anything else as it is."""
    if not is_polars(data):
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "columns"):
        return pd.DataFrame({column.name: to_pandas(column) for column in data.get_columns()})
    if type(data.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(data.to_list(), data.dtype.categories.to_list()), name=data.name)
    return pd.Series(data.to_numpy() if data.dtype.is_numeric() else data.to_list(), name=data.name)


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    data = to_pandas(data)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        one_row = isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values())
        data = pd.DataFrame([data] if one_row else data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"{what} must be a pandas or polars data frame or a dict, not {type(data).__name__}.")
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise ValueError(
            f"{what} has more than one column named {listing(repeated)}; rename or drop the extras."
        )
    return data


def is_plain_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu"


def plain(column: pd.Series) -> pd.Series:
    """The column with a NumPy or categorical dtype, so that every dtype behaves as the plain one."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (isinstance(dtype, np.dtype) and dtype.kind != "O"):
        return column
    if dtype.kind in "mM":
        return column
    values = column.to_numpy(dtype=object, na_value=np.nan)
    kind = types.infer_dtype(values, skipna=True)
    complete = not pd.isna(values).any()
    if kind in _NUMERIC_OBJECTS:
        values = values.astype(np.int64 if kind == "integer" and complete else float)
    elif kind == "boolean" and complete:
        values = values.astype(bool)
    return pd.Series(values, index=column.index, name=column.name, dtype=values.dtype)


def is_boolean(column: pd.Series) -> bool:
    return column.dtype == bool or (column.dtype == object and types.infer_dtype(column) == "boolean")


def _first_non_number(column: pd.Series) -> Any:
    present = column.dropna()
    odd = present[pd.to_numeric(present.astype(object), errors="coerce").isna().to_numpy()]
    padded = [value for value in present if isinstance(value, str) and value != value.strip()]
    return odd.iloc[0] if len(odd) else padded[0] if padded else present.iloc[0]


def as_numbers(column: pd.Series, what: str) -> Array:
    """Floats, with NaN for missing values."""
    column = plain(column)
    if is_plain_number(column.dtype) or is_boolean(column):
        return column.to_numpy(dtype=float)
    if column.dtype == object:
        found = f"holds text such as {_first_non_number(column)!r}. Convert it with pandas.to_numeric"
    else:
        found = f"has dtype {column.dtype}. Convert it to numbers"
    raise ValueError(f"{what} must be numeric, but it {found}.")


def check_is_a_factor(column: pd.Series, name: str) -> None:
    """Refuse text that nobody asked to be a factor and that looks like numbers, identifiers or dates."""
    present = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) or is_boolean(column):
        return
    force = f"write C({name if name.isidentifier() else f'Q({name!r})'}); C() forces a factor"
    kind = types.infer_dtype(present)
    if column.dtype != object or kind not in ("string", "mixed", "mixed-integer"):
        raise ValueError(
            f"Column {name!r} holds {kind} values, which cannot enter a model as they are. Convert them to "
            f"numbers (days since a date, say), leave the column out, or {force}."
        )
    counts = present.astype(str).value_counts()
    labels = counts.index

    def share(matches: Any) -> float:
        return counts[[bool(matches(label)) for label in labels]].sum() / len(present)

    many = len(labels) > _FEW_LEVELS
    if share(_NUMBER.fullmatch) >= 0.5 or (many and share(_STARTS_LIKE_A_NUMBER.match) >= 0.5):
        raise ValueError(
            f"Column {name!r} looks like numbers or dates but was read as text, with values such as "
            f"{_first_non_number(present)!r}. Convert it (pandas.to_numeric, or read_csv's decimal=, "
            f"thousands= and na_values=), or {force}."
        )
    if many and len(labels) > len(present) / 2:
        raise ValueError(
            f"Column {name!r} looks like an identifier: {len(labels)} different values in {len(present)} "
            f"rows, such as {labels[0]!r}. Leave it out (y ~ . - name), or {force}."
        )
    check_spelling(labels, f"Column {name!r}", f", or {force}")


def check_spelling(labels: Any, what: str, other_remedy: str = "") -> None:
    """Refuse labels that are blank or differ only in white space: they would be separate levels."""
    seen: dict[str, str] = {}
    for label in labels:
        key = " ".join(label.replace("\ufeff", "").split())
        if not key or seen.setdefault(key, label) != label:
            found = f"both {seen[key]!r} and {label!r}" if key else f"the blank value {label!r}"
            raise ValueError(f"{what} holds {found}. Clean it (.str.strip(), NaN for blanks){other_remedy}.")


def _skeleton(label: str) -> str:
    """A label without its case, punctuation, markup, or anything after a control character."""
    text = re.sub(r"\x1b\[[\d;]*m|</?[a-zA-Z][^>]*>|&\w+;", "", unicodedata.normalize("NFKC", label))
    return re.sub(r"[\s.,;:!'\"*_`]", "", re.split(r"[\x00-\x1f]", text)[0]).casefold()


def doubts_about(levels: list[Any], name: str) -> list[str]:
    """Levels that are probably one label typed in two ways, or a missing value."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            alike.setdefault(_skeleton(level), []).append(level)
    found = [f"{listing(labels)} look alike" for labels in alike.values() if len(labels) > 1]
    found += [f"{alike[key][0]!r} looks like a missing value" for key in _MISSING_MARKS if key in alike]
    remedy = "Each is taken as a level of its own; clean the column, or put it in C() if that is meant."
    return [f"In column {name!r}, {' and '.join(found[:3])}. {remedy}"] if found else []


def levels_of(column: pd.Series) -> list[Any]:
    """The values present, in a categorical's own order and else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    values = pd.Series(column.dropna().unique()).tolist()
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=str)


def codes_of(column: pd.Series, levels: list[Any], what: str) -> Array:
    """Each value's position in `levels`; -1 where it is missing."""
    found, values = pd.factorize(column)
    position = {level: code for code, level in enumerate(levels)}
    unseen = [value for value in values.tolist() if value not in position]
    if unseen:
        raise ValueError(
            f"{what} has the level {listing(unseen)}, which the model does not know; its levels are "
            f"{listing(levels)}. Recode or drop those rows."
        )
    return np.array([*(position[value] for value in values.tolist()), -1])[found]
