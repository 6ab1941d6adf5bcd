"""Telling the labels of a factor from numbers, dates or identifiers that were read as text."""

import itertools
import re
import unicodedata
from typing import Any

import pandas as pd
from pandas.api import types

from penreg._messages import listing
from penreg.design.columns import first_non_number, is_boolean

_NUMBER = re.compile(r"[\s(]*[<>~]?[-+−]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[\s%)$€£¥-]*")  # noqa: RUF001
_STARTS_LIKE_A_NUMBER = re.compile(r"\W*\d")
_AMOUNT = r"[$€£¥]?\s*(-?\d[\d,]*(?:\.\d+)?)\s*[kKM%]?"
_RANGE = re.compile(rf"{_AMOUNT}\s*(?:[-–—]|to\b)\s*{_AMOUNT}\D*|[\[(]{_AMOUNT},\s*{_AMOUNT}[\])]")  # noqa: RUF001
_OPEN_BAND = re.compile(
    rf"(?:[<>≤≥]=?|under|over|below|above|up to|(?:less|more) than)\s*{_AMOUNT}\D*"
    rf"|{_AMOUNT}[a-z\s]*(?:\+|plus|(?:or|and|&) (?:more|less|over|under|above|below|older|younger|up))\D*",
    re.IGNORECASE,
)
_UNIT = r"[kmcdµun]?(?:g|m|l|s|mol)|lbs?|oz|ft|in|mi|h|hrs?|min|d|y|yrs?|k"
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Such as '1OT' or '10A', but not '12kg', '1980Q3' or '6Aug09'.
_CODE = re.compile(rf"\d+(?!(?:{_UNIT}|q[1-4]|[mw]\d+)\b|e[-+]?\d|{_MONTH})[a-z]\w*", re.IGNORECASE)
_MISSING_MARKS = ("", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a")
_MISSING_WORDS = (*_MISSING_MARKS, "none", "missing", "unknown", "nd", "inf")
_FEW_LEVELS = 10  # with more, text that starts with digits or seldom repeats is hardly a factor
_MOST_COUNTS_BELOW_A_BAND = 20  # as in '0', '1', ..., '20+'; more are measurements with a detection limit


def _ends(label: str) -> tuple[float, ...] | None:
    """Of a range such as '50-54' or '(0, 5]'. A date such as '2020-01' falls, and so is none."""
    match = _RANGE.fullmatch(label)
    ends = tuple(float(end.replace(",", "")) for end in match.groups() if end) if match else ()
    return ends if ends and ends[0] < ends[1] else None


def _is_band(label: str) -> bool:
    return bool(_OPEN_BAND.fullmatch(label) or _ends(label))


def _are_separate_bands(labels: Any) -> bool:
    ranges = sorted(filter(None, map(_ends, labels)))
    return len(ranges) > len(labels) / 2 and all(a[1] <= b[0] for a, b in itertools.pairwise(ranges))


def _is_word(label: str) -> bool:
    return label[:1].isalpha() or bool(_CODE.fullmatch(label))


def _words_among_numbers(labels: Any) -> list[str] | None:
    """If these are a few whole numbers beside bands or words, as in '0', '1', '2+' or '4', '6', 'rotary',
    then the words. Otherwise None."""
    others = [label for label in labels if not label.isdigit()]
    bands, words = [*filter(_is_band, others)], [label for label in others if not _is_band(label)]
    most = _MOST_COUNTS_BELOW_A_BAND if bands else _FEW_LEVELS
    # Beside a band, 'unknown' is one more level; beside numbers alone, it is why they were read as text.
    marks_a_gap = not bands and any(_skeleton(word) in _MISSING_WORDS for word in words)
    is_factor = others and len(labels) - len(others) <= most and all(map(_is_word, words)) and not marks_a_gap
    return words if is_factor else None


def check_is_a_factor(
    column: pd.Series, name: str, whole: pd.Series | None, repeats: list[int] | None = None
) -> list[str]:
    """Refuse text that nobody asked to be a factor and that looks like numbers, identifiers or dates.

    Gives a note where it is taken as a factor, but may not be meant as one. `whole` is the data's column
    before rows were dropped, which may have held its only word; None if the labels come from code.
    Given `repeats`, the column holds each label once, and they say how often it occurs.
    """
    present = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) or is_boolean(column):
        return []
    is_code = whole is None or name.isidentifier() or name.startswith("Q(")
    force = f"write C({name if is_code else f'Q({name!r})'}); C() forces a factor"
    kind = types.infer_dtype(present)
    if kind == "mixed" and not all(map(types.is_hashable, present)):
        raise ValueError(f"Column {name!r} holds lists or records. Spread it over columns, or leave it out.")
    if column.dtype != object or kind not in ("string", "mixed", "mixed-integer"):
        raise ValueError(
            f"Column {name!r} holds {kind} values, which cannot enter a model as they are. Convert them to "
            f"numbers (days since a date, say), leave the column out, or {force}."
        )
    counts = present.astype(str).value_counts()
    if repeats is not None:
        counts = pd.Series(repeats, present.astype(str)).groupby(level=0).sum().sort_values(ascending=False)
    labels, rows, notes = counts.index, counts.sum(), []

    def is_mostly(matches: Any) -> bool:
        matching = [bool(matches(x)) and not _is_band(x) and not _CODE.fullmatch(x) for x in labels]
        return counts[matching].sum() >= rows / 2

    many = len(labels) > _FEW_LEVELS
    if is_mostly(_NUMBER.fullmatch) or (many and is_mostly(_STARTS_LIKE_A_NUMBER.match)):
        words = _words_among_numbers(labels if whole is None else whole.dropna().astype(str).unique())
        if words is None:
            raise ValueError(
                f"Column {name!r} looks like numbers or dates but was read as text, with values such as "
                f"{first_non_number(present)!r}. Convert it (pandas.to_numeric, or read_csv's decimal=, "
                f"thousands= and na_values=), or {force}."
            )
        if words:
            notes.append(
                f"Column {name!r} is mostly numbers, but holds {listing(words, 3)} and so is taken as a "
                f"factor. If that marks a missing value, give it to read_csv as na_values; if not, {force}."
            )
    if many and len(labels) > rows / 2 and not _are_separate_bands(labels):
        raise ValueError(
            f"Column {name!r} looks like an identifier: {len(labels)} different values in {rows} "
            f"rows, such as {labels[0]!r}. Leave it out (y ~ . - name), or {force}."
        )
    check_spelling(labels, f"Column {name!r}", f", or {force}")
    return notes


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
