"""Reading a formula and a data frame."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Schema, constant_column, fingerprint_of, require_finite, require_rows
from penreg.design.factors import Evaluated, Factor, take_rows
from penreg.design.parsing import Parser, Term, sides, uses_dot
from penreg.design.recipe import Part, Recipe, code_terms, numbers_of
from penreg.design.rows import Rows


@dataclass(frozen=True, eq=False)
class FormulaSource:
    formula: str
    data: Any
    environment: EvalEnvironment
    subset: Any = None


def read_formula(
    source: FormulaSource, row_arguments: dict[str, Any], missing: str, intercept: bool
) -> Design:
    """`intercept=False` codes the factors as if there were one, and then leaves its column out."""
    frame = columns.as_frame(source.data).copy(deep=False)
    rows = Rows(len(frame), frame.index, frame)
    require_rows(rows)
    left, right = sides(source.formula)
    parser = Parser(frame.columns)
    response = [Factor.of(term[0], frame, source.environment) for term in _response_terms(parser, left)]
    sources = {name: given if isinstance(given, str) else None for name, given in row_arguments.items()}
    reserved = [*sources.values(), *(name for factor in response for name in factor.variables)]
    terms = parser.terms(right, reserved)
    if not intercept:
        terms = [(), *filter(None, terms)]
    if uses_dot(right):
        _refuse_unnamed(terms)
    copied = _plain_columns(terms, frame)
    expressions = {factor.name: factor for term in terms if term not in copied for factor in term}
    factors = {name: Factor.of(each, frame, source.environment) for name, each in expressions.items()}

    reader = _Reader(rows, source.subset, missing)
    extras = {name: rows.column(name, given) for name, given in row_arguments.items()}
    names = list(copied.values())
    numbers = numbers_of(frame, names)
    evaluated = reader.evaluate([*response, *factors.values()], extras, numbers, names)
    used = slice(None) if rows.kept is None else rows.kept
    values = dict(zip(factors, evaluated[len(response) :]))
    for name, factor in factors.items():
        factor.levels = _levels(factor, values[name])
        if factor.levels is not None and len(factor.levels) == 1:
            reader.notes.append(
                f"{name!r} is constant: {factor.levels[0]!r} is its only level in the rows used."
            )
        if factor.levels and values[name].forced is None and values[name].values.dtype == object:
            reader.notes += columns.doubts_about(factor.levels, name)

    schema = _lay_out(terms, copied, factors, values, response, rows.used, intercept)
    assert schema.recipe is not None
    X = schema.recipe.fill(numbers[used], values)
    require_finite(X, schema.names, rows, fingerprint_of(X))
    schema.sources = sources
    schema.formula = f"{left} ~ {_spelt_out(terms)}" if uses_dot(right) else source.formula
    schema.unit = _intercept(X, schema)
    extras = {name: part.iloc[used] for name, part in extras.items()}
    return Design(schema, X, response_columns(evaluated[: len(response)]), extras, rows, reader.notes)


def response_columns(evaluated: list[Evaluated]) -> list[pd.Series]:
    parts: list[pd.Series] = []
    for each in evaluated:
        if each.is_numeric:
            parts += map(pd.Series, each.values.T)
        elif each.forced is not None:
            levels = (
                columns.levels_of(each.values) if each.forced.levels is None else list(each.forced.levels)
            )
            parts.append(pd.Series(pd.Categorical(each.values, levels)))
        else:
            parts.append(each.values)
    return parts


def _response_terms(parser: Parser, text: str) -> list[Term]:
    terms = parser.terms(text, intercept=False) if not uses_dot(text) else []
    if not terms or any(len(term) != 1 for term in terms):
        raise ValueError(f"Cannot use {text!r} as a response; put arithmetic inside I(...).")
    return terms


def _refuse_unnamed(terms: list[Term]) -> None:
    for term in terms:
        if len(term) == 1 and re.fullmatch(r"Unnamed: \d+", term[0].name):
            raise ValueError(
                f"'.' would bring in the column {term[0].name!r}, which had no header in its file: usually "
                "row numbers or a stray separator. Drop or rename it, or read the file with index_col=0."
            )


def _plain_columns(terms: list[Term], frame: pd.DataFrame) -> dict[Term, Hashable]:
    """The terms that are one numeric column, used nowhere else, and so have no need of patsy."""
    uses = Counter(factor.column for term in terms for factor in term)
    dtypes = dict(zip(frame.columns, frame.dtypes))
    numeric = {dtype for dtype in set(dtypes.values()) if getattr(dtype, "kind", "O") in "fiu"}
    return {
        term: column
        for term in terms
        if len(term) == 1
        and (column := term[0].column) is not None
        and uses[column] == 1
        and dtypes[column] in numeric
    }


class _Reader:
    """Evaluates the factors and settles the rows in use."""

    def __init__(self, rows: Rows, subset: Any, missing: str) -> None:
        self.rows, self.missing = rows, missing
        self.notes: list[str] = []
        self._gaps: dict[Any, Array] = {}
        self._wanted = np.ones(rows.count, dtype=bool)
        if subset is not None:
            self._wanted[:] = False
            self._wanted[pd.Series(np.arange(rows.count), rows.index).loc[subset].to_numpy()] = True
            rows.excluded = int((~self._wanted).sum())

    def _data(self, factor: Factor, outside: dict[str, Any]) -> dict[Hashable, Any]:
        frame = self.rows.frame
        assert frame is not None
        for name, value in factor.row_variables(len(frame)).items():
            one_column = np.ndim(value) == 1
            outside[name] = (
                self.rows.column(name, value).set_axis(frame.index) if one_column else np.asarray(value)
            )
        return {
            name: outside[name] if name in outside else columns.plain(frame[name])
            for name in factor.variables
        }

    def _note_gaps(self, what: Any, gaps: Array) -> None:
        if (gaps := gaps & self._wanted).any():
            if self.missing == "raise":
                remedy = "missing='raise' was given; fill it, or use missing='drop'"
                self.rows.require(~gaps, np.full(len(gaps), np.nan), repr(what), remedy)
            self._gaps[what] = gaps

    def _complete(self) -> Array:
        return self._wanted & ~np.logical_or.reduce([np.zeros_like(self._wanted), *self._gaps.values()])

    def evaluate(
        self, factors: list[Factor], extras: dict[str, pd.Series], numbers: Array, names: list[Hashable]
    ) -> list[Evaluated]:
        """Each factor's values on the rows in use.

        A lag must see the rows as they stand, so most factors are evaluated first and cut afterwards.
        A stateful transform would learn NaN from one gap, so it sees only the complete rows.
        """
        count, outside = self.rows.count, {}  # type: ignore[var-annotated]
        for what, part in extras.items():
            self._note_gaps(what, part.isna().to_numpy())
        for j in np.flatnonzero(np.isnan(fingerprint_of(numbers))):
            self._note_gaps(names[j], np.isnan(numbers[:, j]))
        inputs = [self._data(factor, outside) for factor in factors]
        early: dict[int, Evaluated] = {}
        for i, (factor, data) in enumerate(zip(factors, inputs)):
            gaps = factor.input_gaps(data, count)
            if not factor.is_stateful:
                early[i] = factor.evaluate(data, count)
                self._note_made_gaps(factor, early[i].missing & ~gaps & self._wanted)
                gaps = gaps | early[i].missing
            self._note_gaps(factor.name, gaps)
        self.rows.keep(self._complete())
        require_rows(self.rows, max(self._gaps, key=lambda what: self._gaps[what].sum(), default=None))
        kept = np.flatnonzero(self._complete())
        return [
            early[i].take(kept)
            if i in early
            else factor.evaluate(take_rows(data, kept), len(kept), learn=True)
            for i, (factor, data) in enumerate(zip(factors, inputs))
        ]

    def _note_made_gaps(self, factor: Factor, made: Array) -> None:
        if made.any() and ".shift(" not in factor.name and ".diff(" not in factor.name:
            self.notes.append(
                f"{factor.name} is NaN in {made.sum()} rows whose inputs are present (the first is row "
                f"{self.rows.label(int(made.argmax()))!r}); they are dropped as missing."
            )


def _levels(factor: Factor, evaluated: Evaluated) -> list[Any] | None:
    if evaluated.is_numeric:
        return None
    if evaluated.forced is None:
        columns.check_is_a_factor(evaluated.values, factor.name)
    elif evaluated.forced.levels is not None:
        return pd.Series(list(evaluated.forced.levels)).tolist()
    return [False, True] if columns.is_boolean(evaluated.values) else columns.levels_of(evaluated.values)


def _lay_out(
    terms: list[Term],
    copied: dict[Term, Hashable],
    factors: dict[str, Factor],
    values: dict[str, Evaluated],
    response: list[Factor],
    count: int,
    intercept: bool,
) -> Schema:
    """Give every term its columns, in patsy's order: by their numeric factors, those with none first."""
    keys = {term: tuple([factor.name for factor in term]) for term in terms}
    coded = code_terms([keys[term] for term in terms if term not in copied], factors, values, count)
    buckets: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term, key in keys.items():
        numeric = key if term in copied else [name for name in key if factors[name].levels is None]
        buckets.setdefault(frozenset(numeric), []).append(term)

    schema = Schema(" + ".join(factor.name for factor in response), [], np.zeros(0), True, by_name=True)
    names: list[Any] = schema.names
    copied_at: dict[Hashable, int] = {}
    parts: list[tuple[int, Part]] = []
    for bucket in buckets.values():
        for term in sorted(bucket, key=len):
            first, key = len(names), keys[term]
            if term in copied:
                copied_at[copied[term]] = first
                names.append(key[0])
            elif term or intercept:
                for part_names, part in coded[key]:
                    parts.append((len(names), part))
                    names += part_names
            else:
                continue
            schema.terms[":".join(key) or "Intercept"] = (first, len(names))
            if len(term) > 1:
                inside = [other for other in bucket if other and set(keys[other]) < set(key)]
                schema.margins[":".join(key)] = [":".join(keys[other]) for other in inside]
    if not names:
        raise ValueError("The formula leaves no columns; add a term.")
    if len(set(names)) < len(names):
        repeated = [name for name, times in Counter(names).items() if times > 1]
        raise ValueError(
            f"Two columns of the model would be named {listing(repeated)}; rename the data's column."
        )
    schema.recipe = Recipe(
        names, list(copied_at), np.array(list(copied_at.values()), int), parts, factors, response
    )
    return schema


def _spelt_out(terms: list[Term]) -> str:
    written = [":".join(factor.code for factor in term) for term in terms if term]
    return " + ".join(written if () in terms else ["0", *written]) or "1"


def _intercept(X: Array, schema: Schema) -> Array:
    """The intercept's own column, else a constant one, else a term whose columns add up to one."""
    unit = constant_column(X)
    for first, end in schema.terms.values() if not unit.any() else ():
        if end - first > 1 and np.allclose(X[:, first:end].sum(axis=1), 1, rtol=0, atol=1e-12):
            unit[first:end] = 1.0
            break
    return unit
