"""What a partition sends back, and how two such parts become one."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._typing import Array
from penreg.objective.two_way import cluster_sums


def added(first: Any, second: Any) -> Any:
    """Dicts and tuples entry by entry, sets by union, and anything else by its own `+`. None is nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return first | {key: added(first.get(key), each) for key, each in second.items()}
    if isinstance(first, tuple):
        parts = map(added, first, second)
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return first | second if isinstance(first, set) else first + second


@dataclass(frozen=True)
class First:
    """Keeps what the earliest row found."""

    value: Any

    def __add__(self, later: "First") -> "First":
        return self


@dataclass(frozen=True)
class Range:
    least: Any
    greatest: Any

    @classmethod
    def of(cls, values: Array) -> "Range":
        return cls(values.min(axis=0), values.max(axis=0))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest))


def numbered(keys: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """A whole number for each row's key, and the distinct keys in that order."""
    codes = pd.factorize(keys.iloc[:, 0])[0]
    for j in range(1, keys.shape[1]):
        own, labels = pd.factorize(keys.iloc[:, j])
        codes = pd.factorize(codes * len(labels) + own)[0]
    return codes, keys.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)


def _hashed_column(labels: pd.Series) -> Array:
    """The same for equal labels, although a gap in one partition may turn its whole numbers into floats."""
    if types.is_numeric_dtype(labels):
        return pd.util.hash_array(labels.to_numpy(dtype=float) + 0.0)
    return pd.util.hash_array(labels.astype(str).to_numpy(dtype=object), categorize=False)


def hashed(keys: pd.DataFrame) -> Array:
    found = np.zeros(len(keys), dtype=np.uint64)
    for j in range(keys.shape[1]):
        found = pd.util.hash_array(found ^ _hashed_column(keys.iloc[:, j]))
    return found


@dataclass(frozen=True, eq=False)
class ByKey:
    """Sums (m, k) for each of some keys, such as clusters, that may turn up in any partition."""

    keys: pd.DataFrame
    sums: Array

    @classmethod
    def of(cls, keys: pd.DataFrame, rows: Array) -> Self:
        codes, distinct = numbered(keys)
        return cls(distinct, cluster_sums(rows, codes) if len(rows) else rows)

    def __add__(self, other: "ByKey") -> Self:
        return self.of(
            pd.concat([self.keys, other.keys], ignore_index=True), np.vstack([self.sums, other.sums])
        )

    def split(self, count: int) -> list[Self | None]:
        """Into so many buckets. A key falls into the same one wherever it was found."""
        buckets = hashed(self.keys) % np.uint64(count)
        members = (np.flatnonzero(buckets == bucket) for bucket in range(count))
        return [type(self)(self.keys.iloc[rows], self.sums[rows]) if len(rows) else None for rows in members]
