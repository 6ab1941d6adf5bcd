"""From a design with gaps to the equations that impute it: the variables, and what predicts each."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Observations
from penreg.design.formula.products import Product
from penreg.design.formula.recipe import Recipe
from penreg.imputation.beyond import values_beyond
from penreg.imputation.chained import Equations, Variable
from penreg.imputation.gaps import Gaps
from penreg.imputation.ingredients import Ingredients, coded_at, copied_names, inputs_of, is_gap
from penreg.imputation.settings import Impute

# Labels with more levels, or with fewer rows in each, predict through their groups' means and not by
# indicators.
_MOST_INDICATORS, _LEAST_ROWS_PER_INDICATOR, _ALWAYS_INDICATED = 50, 10, 5
_MOST_IMPUTED_LEVELS = 200  # each has a logit model of its own


class Response(NamedTuple):
    """As the imputation models see it."""

    columns: Array  # (n, r)
    name: str
    log_information: Array | None


def _coded(name: Hashable, column: pd.Series) -> Array:
    """Numbers (n, 1), or codes (n,) for labels and for a column of two values."""
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if columns.is_plain_number(column.dtype) and column.nunique() > 2:
        if np.isinf(values := column.to_numpy(dtype=float)).any():
            raise ValueError(f"{name!r} holds infinite values, which cannot be imputed from. Make them NaN.")
        return values[:, None]
    return pd.factorize(column)[0]


def _indicators(codes: Array) -> Array:
    """Of every level that occurs but the first."""
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.unique(codes[codes >= 0])[1:])


class _Features:
    """Gathers the columns from which values are predicted, and remembers where each source has its own."""

    def __init__(self, responses: Array) -> None:
        self.blocks, self.width, self.groups = [responses], responses.shape[1], list[Array]()
        self.of: dict[tuple[str, Hashable], Array] = {}

    def add(self, key: tuple[str, Hashable], values: Array) -> None:
        if values.ndim == 1 and not is_gap(values).any():
            most = min(max(len(values) // _LEAST_ROWS_PER_INDICATOR, _ALWAYS_INDICATED), _MOST_INDICATORS)
            if len(np.unique(values)) > most:
                self.groups.append(np.unique(values, return_inverse=True)[1])
                values = np.zeros((len(values), 0))
        self.blocks.append(block := _indicators(values) if values.ndim == 1 else values)
        self.of[key] = self.width + np.arange(block.shape[1])
        self.width += block.shape[1]


def _auxiliary(design: Design, given: Any) -> dict[Hashable, pd.Series]:
    given = columns.to_pandas(given)
    if isinstance(given, pd.DataFrame):
        return {name: design.rows.column("auxiliary", column) for name, column in given.items()}
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(name, str) for name in names):
        raise TypeError("auxiliary must be a column's name, a list of names, or a data frame.")
    return {name: design.rows.column("auxiliary", name) for name in names}


class _Modelled(NamedTuple):
    is_missing: Array
    values: Array  # its codes (n,) or its features (n, width)
    beyond: Array = np.zeros(0)
    beyond_values: Array = np.zeros((0, 1))


def _modelled(
    name: Hashable, column: pd.Series, recipe: Recipe | None, factors: dict[str, Array], is_copied: bool,
    is_mixed: bool,
) -> _Modelled:  # fmt: skip
    """The `factors` that read only this variable stand in for it, so that one which enters as its log is
    matched, and predicts, on that scale. `is_mixed` says that some factor reads it with other variables.
    """
    own, is_raw = _coded(name, column), is_copied or is_mixed or not factors
    is_missing, alone = is_gap(own), list(factors.values())
    if len(alone) == 1 and not is_raw and alone[0].ndim == 1:
        own = np.where(is_missing, -1, alone[0])
    if own.ndim == 1:
        _refuse_many_levels(name, own)
        return _Modelled(is_missing, own)
    beyond = np.zeros(0) if is_mixed or any(each.ndim == 1 for each in alone) else values_beyond(column)
    further = [beyond[:, None]] * is_raw
    try:
        further += [coded_at(recipe, factor, {name: beyond}) for factor in factors if recipe and len(beyond)]
    except ValueError:  # the formula takes no such values
        beyond = beyond[:0]
    features = np.hstack(
        [*[own] * is_raw, *(_indicators(each) if each.ndim == 1 else each for each in alone)]
    )
    outside = np.hstack(further) if len(beyond) else features[:0]
    is_possible = np.isfinite(outside).all(axis=1)
    features[is_missing] = np.nan  # a factor may fill some of its own gaps
    return _Modelled(is_missing, features, beyond[is_possible], outside[is_possible])


def gaps_of(design: Design, observations: Observations, response: Response, settings: Impute) -> Gaps:
    responses = response.columns
    schema, ingredients, source = design.schema, Ingredients.of(design), design.formula_rows
    features, factors = _Features(responses), ingredients.factors
    read = {name: inputs_of(design, name) for name, values in factors.items() if is_gap(values).any()}
    kept = slice(None) if source is None else source.kept
    inputs = {name: column.iloc[kept] for each in read.values() for name, column in each.items()}
    copied = dict(zip(copied_names(schema), map(pd.Series, ingredients.numbers.T)))
    in_model = {*copied, *(schema.recipe.variables() if schema.recipe else ())}
    auxiliary = {x: each for x, each in _auxiliary(design, settings.auxiliary).items() if x not in in_model}

    incomplete: dict[Hashable, _Modelled] = {}
    for name, column in (copied | inputs | auxiliary).items():
        if column.isna().any():
            alone = {factor: factors[factor] for factor, names in read.items() if list(names) == [name]}
            is_mixed = any(name in names and len(names) > 1 for names in read.values())
            incomplete[name] = _modelled(name, column, schema.recipe, alone, name in copied, is_mixed)
        features.add(
            ("variable", name), incomplete[name].values if name in incomplete else _coded(name, column)
        )
    for name in [name for name in factors if name not in read]:
        features.add(("factor", name), factors[name])
    _add_context(features, design, observations, factors, settings)

    variables = []
    for name, (is_missing, values, beyond, beyond_values) in incomplete.items():
        own, codes = features.of["variable", name], values if values.ndim == 1 else None
        further = beyond_values.T.reshape(len(own), len(beyond))
        variables.append(
            Variable(name, is_missing, own, _partners(name, design, read, features), codes, beyond, further)
        )
    groups = np.array(features.groups, dtype=int).reshape(-1, len(responses))
    equations = Equations(
        np.hstack(features.blocks).T.copy(),
        responses.shape[1],
        variables,
        groups,
        settings.cycles,
        response.log_information,
    )
    return Gaps(
        ingredients, {name: each.to_numpy(copy=True) for name, each in inputs.items()}, equations, settings.m
    )


def _refuse_many_levels(name: Hashable, codes: Array) -> None:
    if (count := len(np.unique(codes[codes >= 0]))) > _MOST_IMPUTED_LEVELS:
        raise ValueError(
            f"{name!r} has gaps and {count} levels, but at most {_MOST_IMPUTED_LEVELS} can be imputed. "
            "Merge some, or give its gaps a level of their own with fillna('unknown')."
        )


def _add_context(
    features: _Features,
    design: Design,
    observations: Observations,
    factors: dict[str, Array],
    settings: Impute,
) -> None:
    """What else the model knows of a row: its complete interactions, offset, weight, stratum and effects."""
    arrays, recipe = observations.arrays, design.schema.recipe
    for first, part in recipe.parts if recipe else ():
        product = Product(first, [(contrast, factors[name]) for name, contrast in part])
        is_complete = not any(is_gap(factors[name]).any() for name, _ in part)
        if len(part) > 1 and is_complete and product.width <= _MOST_INDICATORS:
            features.add(("product", first), product.dense(len(observations.y)))
    for name, values in [("offset", observations.shift), ("weight", observations.loss_rows()["var_weights"])]:
        if values is not None:
            features.add(("row", name), values[:, None])
    labels = [*arrays.get("absorb", np.zeros((0, 0))).T, *([arrays["strata"]] if "strata" in arrays else [])]
    labels += [] if settings.groups is None else [design.rows.codes("groups", settings.groups)]
    for place, codes in enumerate(labels):
        features.add(("labels", place), codes)


def _partners(
    variable: Hashable, design: Design, read: dict[str, dict[Hashable, pd.Series]], features: _Features
) -> Array:
    """The features of all that shares a term with the variable."""
    found = [np.zeros(0, dtype=int)]
    for _, part in design.schema.recipe.parts if design.schema.recipe else ():
        if any(variable in read.get(name, ()) for name, _ in part):
            for name, _ in part:
                if name in read:
                    found += [features.of["variable", other] for other in read[name] if other != variable]
                else:
                    found.append(features.of["factor", name])
    return np.unique(np.concatenate(found))
