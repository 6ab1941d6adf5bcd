"""Which columns are penalized, by how much, in which groups, and within which bounds."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import choose, listing, number, unknown
from penreg._typing import Array
from penreg.design.design import Schema
from penreg.penalties.bounds import Bounds


@dataclass(frozen=True, eq=False)
class Group:
    name: Hashable
    columns: Array
    margins: Array  # columns to project out first, so that the coding of an interaction does not matter


@dataclass(frozen=True, eq=False)
class PenaltySpec:
    weights: Array  # 0 for an unpenalized column
    groups: list[Group]  # only those that are more than one column on its own
    intercept: Array
    standardize: bool
    bounds: Bounds | None = None  # on the data's scale


def columns_named(schema: Schema, given: Any, what: str) -> list[Array]:
    """The columns of each term, column or (in an array model) position in `given`."""
    lookup = {name: np.array([j]) for j, name in enumerate(schema.names)} | schema.term_columns()
    aliases: dict[Hashable, Array] = {"".join(name.split()): lookup[name] for name in schema.terms}
    for name, factor in schema.recipe.factors.items() if schema.recipe else ():
        if name in lookup and name.startswith(("C(", "Q(")) and len(factor.variables) == 1:
            aliases.setdefault(factor.variables[0], lookup[name])
    found = []
    for name in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        key = "".join(name.split()) if isinstance(name, str) else name
        if isinstance(name, bool | np.bool_):
            raise ValueError(f"{what} takes names or positions, not a boolean mask.")
        if name in lookup or name in aliases or key in aliases:
            found.append(lookup[name] if name in lookup else aliases.get(name, aliases.get(key)))
        elif (
            isinstance(name, numbers.Integral)
            and schema.recipe is None
            and 0 <= int(name) < len(schema.names)
        ):
            found.append(np.array([int(name)]))
        else:
            raise ValueError(unknown(f"term or column in {what}:", name, {**schema.terms, **lookup}))
    return found  # type: ignore[return-value]


def _per_column(schema: Schema, given: Any, what: str, for_intercept: Any) -> list[Any]:
    """A sequence with one entry for each column; the intercept's may be left out."""
    values, is_intercept = list(given), schema.intercept != 0
    if len(values) == len(is_intercept) - is_intercept.sum():
        rest = iter(values)
        return [for_intercept if skip else next(rest) for skip in is_intercept]
    if len(values) != len(is_intercept):
        raise ValueError(
            f"{what} has {len(values)} entries but the model has {len(is_intercept)} columns. Give one for "
            "each column, in the order of model.exog_names, or a dict by name."
        )
    return values


def _is_by_name(given: Any) -> bool:
    return isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    )


def _weights(schema: Schema, unpenalized: Any, penalty_weights: Any) -> Array:
    weights = np.ones(len(schema.names))
    if _is_by_name(penalty_weights):
        given = dict(penalty_weights)
        for columns, (name, weight) in zip(columns_named(schema, given, "penalty_weights"), given.items()):
            weights[columns] = number(f"penalty_weights[{name!r}]", weight, 0, closed=True)
    elif penalty_weights is not None:
        if np.ndim(penalty_weights) != 1:
            raise ValueError(
                "penalty_weights must be a dict by name, or a sequence with an entry for each column."
            )
        for j, weight in enumerate(_per_column(schema, penalty_weights, "penalty_weights", 0.0)):
            weights[j] = number(f"The penalty_weights entry for {schema.names[j]!r}", weight, 0, closed=True)
    for columns in columns_named(schema, unpenalized, "unpenalized") if unpenalized is not None else ():
        weights[columns] = 0.0
    weights[schema.intercept != 0] = 0.0
    return weights


def _groups(schema: Schema, penalty_groups: Any) -> list[Group]:
    none = np.zeros(0, dtype=int)
    if isinstance(penalty_groups, str):
        choose("penalty_groups", penalty_groups, ["terms"])
        if schema.recipe is None:
            raise ValueError(
                "penalty_groups='terms' needs a formula; with arrays, give one label for each column."
            )
        terms = schema.term_columns()
        return [
            Group(
                name,
                columns,
                np.concatenate([none, *(terms[each] for each in schema.margins.get(str(name), []))]),
            )
            for name, columns in terms.items()
        ]
    labels: list[Any] = [None] * len(schema.names)
    if _is_by_name(penalty_groups):
        given = dict(penalty_groups)
        for columns, label in zip(columns_named(schema, given, "penalty_groups"), given.values()):
            for j in columns:
                labels[j] = label
    else:
        labels = _per_column(schema, penalty_groups, "penalty_groups", None)
    members: dict[Hashable, list[int]] = {}
    for j, label in enumerate(labels):
        if not pd.isna(label) and schema.intercept[j] == 0:
            members.setdefault(str(label), []).append(j)
    return [Group(label, np.array(columns), none) for label, columns in members.items()]


def penalty_spec_of(
    schema: Schema, unpenalized: Any, penalty_weights: Any, penalty_groups: Any, standardize: bool
) -> PenaltySpec:
    weights = _weights(schema, unpenalized, penalty_weights)
    groups = [] if penalty_groups is None else _groups(schema, penalty_groups)
    groups = [group for group in groups if len(group.columns) and len(group.columns) + len(group.margins) > 1]
    for group in groups:
        if np.ptp(weights[group.columns]) > 0:
            raise ValueError(
                f"The columns of the group {group.name!r} differ in penalty_weights or unpenalized. "
                "A group is kept or dropped whole, so give all its columns the same weight."
            )
    return PenaltySpec(weights, groups, schema.intercept, standardize)


def _limits(given: Any, what: str, or_else: str = "") -> tuple[float, float]:
    is_pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if not is_pair or not all(each is None or _is_number(each) for each in given):
        raise ValueError(
            f"{what} must be a pair (lower, upper), with None for no limit{or_else}, not {given!r}."
        )
    lower, upper = (float(none if each is None else each) for each, none in zip(given, (-np.inf, np.inf)))
    if not lower <= 0 <= upper:
        raise ValueError(
            f"{what} is {tuple(given)!r}, but it needs lower <= 0 <= upper, since a penalty shrinks towards "
            "0. To keep a coefficient above some c, put c times its column in offset= and bound the rest by "
            "(0, None)."
        )
    return lower + 0.0, upper + 0.0


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not np.isnan(float(value))


def with_bounds(spec: PenaltySpec, schema: Schema, bounds: Any) -> PenaltySpec:
    """From a dict of pairs by term or column, or one pair for every predictor."""
    limits = np.tile([[-np.inf], [np.inf]], len(schema.names))
    if _is_by_name(bounds):
        given = dict(bounds)
        named = zip(columns_named(schema, given, "bounds"), given.items())
        for columns, (name, pair) in sorted(named, key=lambda each: -len(each[0])):  # a column over its term
            limits[:, columns] = np.c_[list(_limits(pair, f"bounds[{name!r}]"))]
    else:
        limits[:, schema.intercept == 0] = np.c_[
            list(_limits(bounds, "bounds", ", or a dict of such pairs by name"))
        ]
    checked = Bounds(*limits)
    if len(constants := np.flatnonzero(checked.is_bounded & (schema.intercept != 0))):
        raise ValueError(
            f"{listing(schema.names[j] for j in constants)} cannot have bounds, being the intercept or part "
            "of it. To fix the intercept, remove it and give its value as offset=."
        )
    for group in spec.groups:
        members = np.concatenate([group.columns, group.margins])
        if spec.weights[group.columns[0]] > 0 and len(bounded := members[checked.is_bounded[members]]):
            raise ValueError(
                f"{listing(schema.names[j] for j in bounded)} cannot have bounds: the penalty of the group "
                f"{group.name!r} acts on mixtures of its columns and their main effects. Leave those out of "
                "bounds, or the group out of penalty_groups."
            )
    return replace(spec, bounds=checked if checked.is_bounded.any() else None)
