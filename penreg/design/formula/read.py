"""Reading a formula and a data frame."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from penreg._messages import listing
from penreg._typing import Array, Column, DesignMatrix, Frame
from penreg.design import columns
from penreg.design.design import (
    Design,
    FormulaRows,
    Schema,
    constant_column,
    fingerprint_of,
    require_finite,
    require_rows,
)
from penreg.design.formula.code import BUILT_IN
from penreg.design.formula.evaluation import Reader
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.leaks import columns_behind, notes_on_leaks
from penreg.design.formula.parsing import Parser, sides, uses_dot
from penreg.design.formula.recipe import Part, Recipe, code_terms, numbers_of
from penreg.design.formula.terms import Term
from penreg.design.labels import check_is_a_factor, doubts_about
from penreg.design.rows import Rows, source_of


@dataclass(frozen=True, eq=False)
class FormulaSource:
    formula: str
    data: Frame
    environment: EvalEnvironment
    subset: Any = None


class RightSide(NamedTuple):
    written: str  # the whole formula, with any dot spelt out
    terms: list[Term]
    copied: dict[Term, Hashable]  # those that are one numeric column
    factors: dict[str, Factor]  # of the other terms
    by_dot: list[Hashable]  # the columns that only the dot brought in
    notes: list[str]


class Formula:
    """A formula, parsed by the names and dtypes of a frame's columns."""

    def __init__(self, source: FormulaSource, frame: pd.DataFrame) -> None:
        outside = self._outside = source.environment.namespace
        self._source, self._frame, (self._left, self._right) = source, frame, sides(source.formula)
        self._parser = Parser(frame.columns, lambda name: name in outside or name in BUILT_IN)
        self.response = [Factor.of(each, frame, outside) for each in self._parser.response(self._left)]

    def right_side(self, reserved: Sequence[Hashable], has_intercept: bool) -> RightSide:
        """A dot leaves out the `reserved` columns, and those that the response reads."""
        parser, written, by_dot = self._parser, self._source.formula, []
        of_response = (name for factor in self.response for name in factor.columns_read)
        terms = parser.terms(self._right, [*reserved, *of_response])
        if not has_intercept:
            terms = [(), *filter(None, terms)]
        if uses_dot(self._right):
            _refuse_unnamed(terms)
            used = dict.fromkeys(factor.column for term in terms for factor in term)
            by_dot = [name for name in used if name is not None and name not in parser.named]
            written = f"{self._left} ~ {_spelt_out(terms)}"
        copied = _plain_columns(terms, self._frame)
        expressions = {factor.name: factor for term in terms if term not in copied for factor in term}
        factors = {name: Factor.of(each, self._frame, self._outside) for name, each in expressions.items()}
        return RightSide(written, terms, copied, factors, by_dot, parser.notes)


def read_formula(
    source: FormulaSource, row_arguments: dict[str, Column], missing: str, has_intercept: bool,
    label_columns: Sequence[Hashable] = (),
) -> Design:  # fmt: skip
    """`has_intercept=False` codes the factors as if there were one, and then leaves its column out."""
    frame = columns.as_frame(source.data).copy(deep=False)
    rows = Rows(len(frame), frame.index, frame)
    require_rows(rows)
    if source.subset is not None:
        frame = frame.iloc[rows.keep_subset(source.subset)]
    in_data, reader, formula = rows.positions, Reader(rows, frame, missing), Formula(source, frame)
    response = formula.response
    inputs = [reader.inputs(factor) for factor in response]
    extras = {name: rows.argument(name, given) for name, given in row_arguments.items()}
    reserved, related = columns_behind(row_arguments, rows)
    written, terms, copied, factors, by_dot, notes = formula.right_side(
        [*reserved, *label_columns], has_intercept
    )
    notes += notes_on_leaks(by_dot, related, extras.get("status"), frame) if by_dot else []
    inputs += map(reader.inputs, factors.values())

    names = list(copied.values())
    read = list(zip([*response, *factors.values()], inputs))
    evaluated, kept = reader.evaluate(
        read[: len(response)], read[len(response) :], extras, numbers_of(frame, names), names
    )
    complete = slice(None) if len(kept) == len(frame) else kept
    values = {name: each.masked() for name, each in zip(factors, evaluated[len(response) :])}
    notes += reader.notes
    for name, factor in factors.items():
        whole = None if factor.column is None or rows.frame is None else rows.frame[factor.column]
        notes += settle_levels(factor, values[name], whole)

    schema = lay_out(terms, copied, factors, values, response, has_intercept)
    assert schema.recipe is not None
    X = schema.recipe.fill(frame, kept, values, is_fitted=missing != "impute")
    require_finite(X, schema.names, rows, fingerprint_of(X), allow_nan=missing == "impute")
    schema.sources = {name: source_of(name, given, rows) for name, given in row_arguments.items()}
    schema.formula = written
    schema.intercept = _intercept(X, schema)
    extras = {name: part.iloc[complete] for name, part in extras.items()}
    return Design(
        schema, X, response_columns(evaluated[: len(response)]), extras, rows, list(dict.fromkeys(notes)),
        formula_rows=FormulaRows(frame, in_data, kept, {factor.name: each for factor, each in read}, values),
    )  # fmt: skip


def response_columns(evaluated: list[Evaluated]) -> list[pd.Series]:
    parts: list[pd.Series] = []
    for each in evaluated:
        if each.is_numeric:
            parts += map(pd.Series, each.values.T)
        elif each.forced is not None:
            levels = (
                columns.levels_of(each.values) if each.forced.levels is None else list(each.forced.levels)
            )
            parts.append(
                pd.Series(pd.Categorical(each.values, levels, each.forced.levels is not None or None))
            )
        else:
            parts.append(each.values)
    return parts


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


def settle_levels(
    factor: Factor, evaluated: Evaluated, whole: pd.Series | None, repeats: list[int] | None = None
) -> list[str]:
    """Give a factor of labels its levels; the result is what should be said about them.

    `whole` and `repeats` are as in `check_is_a_factor`.
    """
    if evaluated.is_numeric:
        return []
    labels, forced = evaluated.values, evaluated.forced
    notes = check_is_a_factor(labels, factor.name, whole, repeats) if forced is None else []
    if forced is not None and forced.levels is not None:
        levels = pd.Series(list(forced.levels)).tolist()
    else:
        levels = [False, True] if columns.is_boolean(labels) else columns.levels_of(labels)
    if len(levels) == 1:
        notes.append(f"{factor.name!r} is constant: {levels[0]!r} is its only level in the rows used.")
    if forced is None and labels.dtype == object:
        notes += doubts_about(levels, factor.name)
    factor.levels = levels
    return notes


def lay_out(
    terms: list[Term], copied: dict[Term, Hashable], factors: dict[str, Factor], values: dict[str, Evaluated],
    response: list[Factor], has_intercept: bool,
) -> Schema:  # fmt: skip
    """Give every term its columns, in patsy's order: by their numeric factors, those with none first."""
    keys = {term: tuple([factor.name for factor in term]) for term in terms}
    coded = code_terms([keys[term] for term in terms if term not in copied], factors, values)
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
            elif term or has_intercept:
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


def _intercept(X: DesignMatrix, schema: Schema) -> Array:
    """The intercept's own column, else a constant one, else a term whose columns add up to one."""
    intercept = constant_column(X)
    for first, end in schema.terms.values() if not intercept.any() else ():
        if end - first > 1 and _are_ones(X[:, first:end] @ np.ones(end - first)):
            intercept[first:end] = 1.0
            break
    return intercept


def _are_ones(sums: Array) -> bool:
    """But for gaps that will be imputed."""
    return np.allclose(sums[~np.isnan(sums)], 1, rtol=0, atol=1e-12)
