"""Reading `absorb`: from names and labels to a code for each row and fixed effect."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import listing, unknown
from penreg._typing import Array
from penreg.design import columns
from penreg.design.rows import Rows

_FORMS = (
    "Give a column's name, an interaction such as 'state:year', a label for each row, or a list of those."
)


@dataclass(frozen=True, eq=False)
class Absorbed:
    """One fixed effect. The levels of an interaction are tuples."""

    name: str
    columns: list[Hashable] | None  # where new rows have its labels; None if they were given as values
    levels: list[Any]


class _Labels(NamedTuple):
    """One column of labels, as codes that are NaN where a label is missing."""

    name: str
    column: Hashable | None
    codes: pd.Series | Array
    values: list[Any]

    @property
    def key(self) -> str:
        return f"absorb ({self.name})"


def _labels(name: str, column: Hashable | None, given: Any) -> _Labels:
    """They are coded before any conversion, in which a long whole number could lose its last digits."""
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(object), np.nan)
    if isinstance(given, pd.MultiIndex):
        given = given.to_flat_index()
    series = pd.Series(given, dtype=object if isinstance(given, list | tuple) else None)
    try:
        codes, values = pd.factorize(series)
    except TypeError:
        raise ValueError(f"absorb ({name}) holds lists or records, which are no labels. {_FORMS}") from None
    try:
        order = values.argsort()
    except TypeError:
        order = values.astype(str).argsort()
    ranks = np.append(np.argsort(order), np.nan)[codes]
    is_aligned = isinstance(given, pd.Series)
    return _Labels(
        name, column, pd.Series(ranks, given.index) if is_aligned else ranks, values[order].tolist()
    )


def _names_in(frame: pd.DataFrame | None) -> list[Hashable]:
    """A panel often has its units and times in the index."""
    return (
        [] if frame is None else [*frame.columns, *(name for name in frame.index.names if name is not None)]
    )


def _labels_in(frame: pd.DataFrame, name: Hashable) -> _Labels:
    return _labels(str(name), name, frame[name] if name in frame else frame.index.get_level_values(name))


def _is_one_label_a_row(given: list[Any] | tuple[Any, ...], frame: pd.DataFrame | None, count: int) -> bool:
    if all(isinstance(each, str) for each in given):
        known = set(_names_in(frame))
        return len(given) == count and not all(
            each in known or set(each.split(":")) <= known for each in given
        )
    if len(given) != count and any(isinstance(each, str) for each in given):
        return False
    sequences = [each for each in given if hasattr(each, "__len__") and not isinstance(each, str | bytes)]
    return not sequences or (len(given) == count and all(isinstance(each, tuple) for each in sequences))


def _entries(absorb: Any, frame: pd.DataFrame | None, count: int) -> list[Any]:
    """A name or the labels for each effect."""
    absorb = columns.to_pandas(absorb)
    if isinstance(absorb, pd.DataFrame):
        return [absorb.iloc[:, j] for j in range(absorb.shape[1])]
    if isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        return list(absorb.T)
    if isinstance(absorb, pd.Index) and len(absorb) != count:  # some of a frame's columns
        absorb = absorb.tolist()
    if isinstance(absorb, list | tuple) and not (absorb and _is_one_label_a_row(absorb, frame, count)):
        return [entry for each in absorb for entry in _entries(each, frame, count)]
    if not isinstance(absorb, str) and (isinstance(absorb, Mapping | set) or not hasattr(absorb, "__len__")):
        raise TypeError(f"absorb cannot be of the type {type(absorb).__name__}. {_FORMS}")
    if isinstance(absorb, np.ndarray) and absorb.ndim != 1:
        raise ValueError(f"absorb must have one label for each row, not the shape {absorb.shape}.")
    return [absorb]


def _named(entry: str, frame: pd.DataFrame | None) -> list[_Labels]:
    if frame is None:
        raise ValueError(f"absorb={entry!r} names a column, but there is no data frame; pass the labels.")
    known = _names_in(frame)
    names = [entry] if entry in known else list(dict.fromkeys(name.strip() for name in entry.split(":")))
    for name in names:
        if name not in known:
            is_code = any(sign in name for sign in "+^*(")
            raise ValueError(unknown("column for absorb:", name, known) + f" {_FORMS}" * is_code)
    return [_labels_in(frame, name) for name in names]


class Absorbing:
    """The effects that `absorb` asks for, before the rows to use are settled."""

    def __init__(self, absorb: Any, frame: pd.DataFrame | None, count: int) -> None:
        self.terms: dict[str, list[_Labels]] = {}
        entries = [] if absorb is None else _entries(absorb, frame, count)
        for place, entry in enumerate(entries, 1):
            if isinstance(entry, str):
                parts = _named(entry, frame)
            else:
                own = getattr(entry, "name", None)
                is_column = isinstance(entry, pd.Series) and frame is not None and own in frame
                is_column = is_column and frame is not None and entry.equals(frame[own])
                name = f"effect{place}" if own is None else str(own)
                is_taken = name in self.terms or (frame is not None and name in frame and len(entries) > 1)
                name += f" ({place})" * (is_taken and not is_column)
                parts = [_labels(name, own if is_column else None, entry)]
            self.terms[":".join(part.name for part in parts)] = parts

    @property
    def columns(self) -> list[Hashable]:
        """Those of the data that hold labels."""
        return [part.column for parts in self.terms.values() for part in parts if part.column is not None]

    @property
    def row_arguments(self) -> dict[str, Any]:
        """To be aligned and checked for gaps, as weights are."""
        return {part.key: part.codes for parts in self.terms.values() for part in parts}

    def coded(self, extras: Mapping[str, pd.Series]) -> tuple[list[Absorbed], Array]:
        """The effects, and their codes (n, m), from the `row_arguments` in the rows that are used."""
        found, every = [], []
        for name, parts in self.terms.items():
            codes, levels = _combined(parts, [extras[part.key].to_numpy() for part in parts])
            sources = [part.column for part in parts]
            found.append(Absorbed(name, None if None in sources else sources, levels))
            every.append(codes)
        return found, np.column_stack(every)


def _combined(parts: list[_Labels], codes: list[Array]) -> tuple[Array, list[Any]]:
    """A code for each combination that occurs, with -1 where a label is missing; and the levels."""
    is_whole = ~np.isnan(codes).any(axis=0)
    whole = [each[is_whole].astype(np.int64) for each in codes]
    joint = np.zeros(len(whole[0]), dtype=np.int64)
    for part, each in zip(parts, whole):
        joint = pd.factorize(joint * len(part.values) + each, sort=True)[0]
    examples = np.empty(joint.max(initial=-1) + 1, dtype=int)
    examples[joint] = np.arange(len(joint))
    labels = [[part.values[code] for code in each[examples].tolist()] for part, each in zip(parts, whole)]
    combined = np.full(len(codes[0]), -1, dtype=np.int32)
    combined[is_whole] = joint
    return combined, labels[0] if len(parts) == 1 else list(zip(*labels))


def doubts_about(absorbing: Absorbing) -> list[str]:
    """Labels that are blank, or that are probably one label typed in two ways."""
    notes = []
    for part in {part.key: part for parts in absorbing.terms.values() for part in parts}.values():
        alike: dict[str, list[Any]] = {}
        for value in part.values if any(isinstance(value, str) for value in part.values) else ():
            alike.setdefault(str(value).strip(), []).append(value)
        found = [f"{listing(values)} look alike" for values in alike.values() if len(values) > 1]
        found += [f"{alike[''][0]!r} looks like a missing value"] if "" in alike else []
        if found:
            notes.append(
                f"In the absorbed {part.name!r}, {' and '.join(found[:3])}. Each is taken as a level of its "
                "own; clean the labels (.str.strip(), NaN for blanks) unless that is meant."
            )
    return notes


def codes_of_new_rows(absorbed: list[Absorbed], absorb: Any, rows: Rows) -> Array:
    """(n, m), from `absorb` or else from the model's columns of labels; -1 for a missing label."""
    if absorb is not None:
        terms = list(Absorbing(absorb, rows.frame, rows.count).terms.values())
        if len(terms) != len(absorbed):
            raise ValueError(
                f"absorb gives {len(terms)} effects, but the model has {len(absorbed)}: "
                f"{listing(each.name for each in absorbed)}. Give the labels of each, in that order."
            )
        by_name = {":".join(part.name for part in parts): parts for parts in terms}
        if by_name.keys() == {each.name for each in absorbed}:
            terms = [by_name[each.name] for each in absorbed]
    else:
        terms = [_from_columns(each, rows.frame) for each in absorbed]
    every = []
    for effect, parts in zip(absorbed, terms):
        codes, levels = _combined(parts, [rows.column(part.key, part.codes).to_numpy() for part in parts])
        known = columns.codes_of(
            pd.Series(levels, dtype=object), effect.levels, f"The absorbed {effect.name!r}"
        )
        every.append(np.append(known, -1)[codes])
    return np.column_stack(every)


def _from_columns(effect: Absorbed, frame: pd.DataFrame | None) -> list[_Labels]:
    if effect.columns is None or frame is None or not set(effect.columns) <= set(_names_in(frame)):
        named = "" if effect.columns is None else f", or include {listing(effect.columns)} among the columns"
        raise ValueError(
            f"The model absorbs {effect.name!r}, so the new rows need its labels too: pass absorb={named}."
        )
    return [_labels_in(frame, name) for name in effect.columns]
