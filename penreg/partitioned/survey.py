"""The passes before any column is built, which settle the factors' levels and what the transforms learn."""

import re
from collections.abc import Hashable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._runs import runs
from penreg.design import columns
from penreg.design.design import require_rows
from penreg.design.formula.code import Forced
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.outside import picklable, with_imports
from penreg.design.formula.transforms import MOST_COLUMNS
from penreg.design.rows import Rows
from penreg.partitioned.evaluation import Evaluation, Value, Variables, refuse_mixing
from penreg.partitioned.passes import Partitions
from penreg.partitioned.quantiles import QuantileSearch
from penreg.partitioned.sums import ByKey, First, added
from penreg.partitioned.transforms import Lesson, counted, lesson_for

_ROWS_AT_ONCE, _PARTITIONS_PER_BUCKET = 2**17, 8
_PLAIN_FACTOR = re.compile(r"C\(\w+[,)]")  # its labels can be given their common dtype afterwards


class Count(NamedTuple):
    given: int
    in_subset: int
    complete: int
    gaps: dict[Hashable, int]

    @classmethod
    def of(cls, frame: pd.DataFrame, found: Evaluation | None) -> "Count":
        if found is None:
            return cls(len(frame), 0, 0, {})
        gaps = {what: int(marks.sum()) for what, marks in found.gaps.items()}
        return cls(len(frame), found.rows.count, found.rows.used, gaps)

    def require_rows(self) -> None:
        if self.given and not self.in_subset:
            raise ValueError("subset leaves no rows.")
        if not self.complete:
            culprit = max(self.gaps, key=self.gaps.__getitem__, default=None)
            require_rows(Rows(self.given, kept=np.zeros(0, dtype=int)), culprit)


NO_ROWS = Count(0, 0, 0, {})


class _Dtypes(NamedTuple):
    """The dtypes that the partitions gave a column, each as in `columns.dtype_of`."""

    kinds: set[str]
    categories: dict[tuple[tuple[Any, ...], bool], None]  # in the order of the partitions

    @classmethod
    def of(cls, column: pd.Series) -> "_Dtypes":
        dtype = columns.dtype_of(column)
        if not isinstance(dtype, str):
            return cls(set(), {(tuple(dtype[0]), dtype[1]): None})
        return cls({"gaps" if column.isna().all() else dtype}, {})

    @property
    def differ(self) -> bool:
        return len(self.categories) > 1 or (len(self.kinds) > 1 and bool(self.kinds & set("iu")))

    def common(self) -> str | tuple[list[Any], bool]:
        """That of the whole column. Categories that each partition sorted for itself are sorted again."""
        if self.categories:
            lists = [list(levels) for levels, _ in self.categories]
            levels = list(dict.fromkeys(level for each in lists for level in each))
            if all(each == _sorted(each) for each in lists):
                levels = _sorted(levels)
            return levels, all(ordered for _, ordered in self.categories)
        kinds = self.kinds - {"gaps"}
        if len(self.kinds) > 1 and kinds <= set("fiu"):
            return "f"
        return min(kinds) if len(kinds) == 1 else "O"


def _sorted(labels: list[Any]) -> list[Any]:
    return columns.levels_of(pd.Series(labels, dtype=object))


class Seen(NamedTuple):
    """Of one factor."""

    variables: dict[Hashable, _Dtypes]
    widths: set[int] | None = None  # where it gave numbers
    repeats: dict[Any, int] | None = None  # where it gave labels: of each, in the complete rows
    labels: _Dtypes | None = None
    whole: set[Any] | None = None  # a text column's values, in the other rows too
    forced: First | None = None  # the contrast and the levels that C() was given
    lesson: First | None = None  # the source and the lesson of its first unlearned call
    sums: Any = None

    def stand_in(self, name: str) -> Evaluated:
        """Numbers of the right width, or each label once."""
        if self.widths and self.repeats:
            raise ValueError(
                f"{name!r} holds numbers in some partitions and labels in others. Give it one dtype, as with "
                "astype() or read_csv's dtype=."
            )
        if not self.repeats or self.labels is None:
            return Evaluated(np.zeros((1, max(self.widths or {1}))))
        labels, dtype = pd.Series(list(self.repeats), dtype=object), self.labels.common()
        if isinstance(dtype, str):
            labels = columns.as_kind(columns.plain(labels), dtype)
        else:
            labels = pd.Series(pd.Categorical(labels, *dtype))
        return Evaluated(
            labels, None if self.forced is None else Forced(None, *with_imports(self.forced.value))
        )


def _require_few(labels: Any, name: str) -> None:
    if len(labels) > MOST_COLUMNS:
        raise ValueError(
            f"{name!r} has more than {MOST_COLUMNS:,} different values, which is too many for a factor. If "
            "it is an identifier, leave it out (y ~ . - name); if it holds numbers, convert it."
        )


def _seen(
    factor: Factor, value: Value, found: Evaluation, lesson: Lesson | None
) -> tuple[Seen, ByKey | None]:
    read = [] if factor.column is not None else factor.variables
    seen = Seen({name: _Dtypes.of(columns.plain(found.frame[name])) for name in read})
    evaluated, kept = value.evaluated, found.rows.positions
    if (unlearned := value.unlearned) is not None:
        if not len(kept):
            return seen, None
        call = unlearned.call.cut(np.isin(np.flatnonzero(unlearned.rows), kept, kind="table"))
        lesson = lesson or lesson_for(call)
        seen = seen._replace(lesson=First((unlearned.source, lesson)), sums=lesson.sums(call.columns))
        return seen, lesson.table(call.columns)
    if evaluated.is_numeric:
        return seen._replace(widths={evaluated.values.shape[1]} if len(kept) else None), None
    labels, forced = evaluated.values, evaluated.forced
    if (
        labels.dtype == object
        and types.infer_dtype(labels) == "mixed"
        and not all(map(types.is_hashable, labels))
    ):
        raise ValueError(
            f"Column {factor.name!r} holds lists or records. Spread it over columns, or leave it out."
        )
    counts = labels.iloc[kept].value_counts(sort=False)
    counts, whole = counts[counts > 0], set(labels.dropna().unique()) if factor.column is not None else None
    _require_few(whole or counts, factor.name)
    return seen._replace(
        repeats=dict(zip(counts.index.tolist(), counts.tolist())), labels=_Dtypes.of(labels), whole=whole,
        forced=forced and First((picklable(forced.contrast), forced.levels)),
    ), None  # fmt: skip


def _survey(variables: Variables, lessons: dict[int, Lesson], frame: pd.DataFrame, _: int) -> Any:
    def of(rows: slice) -> Any:
        found, seen = variables.evaluate(part := frame.iloc[rows]), {}
        tables: dict[int, ByKey] = {}
        for place, (factor, value) in enumerate(zip(variables.all_factors, found.values if found else ())):
            assert found is not None
            if rows.start == 0:
                refuse_mixing(factor, found.frame, value)
            seen[place], table = _seen(factor, value, found, lessons.get(place))
            tables |= {place: table} if table else {}
        return (Count.of(part, found), seen), tables

    return reduce(added, map(of, runs(len(frame), _ROWS_AT_ONCE)))


def _of_distinct_values(lessons: dict[int, Lesson], place: Any, table: ByKey) -> Any:
    return counted(lessons[place].search if place in lessons else QuantileSearch(), table.keys[0].to_numpy())


class Survey:
    """It fills in what the factors have `learned`, and their `dtypes`."""

    def __init__(self, variables: Variables, meta: pd.DataFrame) -> None:
        self._variables, self._lessons = variables, dict[int, Lesson]()
        self.learned_from: set[int] = set()  # how many rows were complete when a transform learned
        self._is_needed = any(
            factor.column is None or meta[factor.column].dtype.kind not in "fiu"
            for factor in variables.all_factors
        )
        for (
            factor
        ) in variables.all_factors:  # a partition in which text is all gaps would take it for numbers
            is_text = {name: types.is_string_dtype(meta[name].dtype) for name in factor.variables}
            factor.dtypes = {name: "O" for name in is_text if is_text[name] and factor.column is None}

    def run(self, partitions: Partitions) -> list[Seen]:
        """For each factor. One pass will do, unless there are knots to find or transforms within others."""
        factors, is_open = self._variables.all_factors, self._is_needed
        seen = dict.fromkeys(range(len(factors)), Seen({}))
        while is_open:
            job, finish = (
                partial(_survey, self._variables, self._lessons),
                partial(_of_distinct_values, self._lessons),
            )
            sums, of_tables = partitions.total(
                job, finish, 1 + len(partitions) // _PARTITIONS_PER_BUCKET if self._has_tables else 1
            )
            (NO_ROWS if sums is None else sums[0]).require_rows()
            (count, seen), is_open = sums, False
            for place, factor in enumerate(factors):
                _require_few(seen[place].repeats or (), factor.name)
                settled = self._settled(place, factor, seen[place], of_tables.get(place), count)
                seen[place], is_open = settled or seen[place], is_open or settled is None
        return [seen[place] for place in range(len(factors))]

    @property
    def _has_tables(self) -> bool:
        return any(re.search(r"\bc[rc]\(", factor.name) for factor in self._variables.all_factors)

    def _settled(self, place: int, factor: Factor, seen: Seen, of_table: Any, count: Count) -> Seen | None:
        """None if the factor takes another pass."""
        before, factor.dtypes = factor.dtypes, {name: each.common() for name, each in seen.variables.items()}
        differ = any(each.differ for each in seen.variables.values())
        if differ and before != factor.dtypes and not _PLAIN_FACTOR.match(factor.name):
            return None
        if seen.lesson is None:
            return seen
        source, lesson = seen.lesson.value
        lesson = self._lessons.setdefault(place, lesson)
        try:
            learned = lesson.learn(seen.sums, of_table)
        except ValueError as error:
            raise ValueError(f"Cannot evaluate {factor.name!r} in the formula: {error}.") from None
        self.learned_from.add(count.complete)
        if learned is None:
            return None
        factor.learned[source] = learned
        del self._lessons[place]
        return seen._replace(widths={lesson.width(learned)}) if source == factor.name else None
