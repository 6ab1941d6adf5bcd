"""From `Imputations` to one stacked design. The first frame has settled the knots and the levels."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import listing, silenced
from penreg._typing import Array, Column, DesignMatrix
from penreg.design.arrays import column_label
from penreg.design.design import Design, fingerprint_of, require_finite
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.read import response_columns
from penreg.design.formula.recipe import numbers_of
from penreg.imputation.frames import Imputations, differ
from penreg.imputation.ingredients import Ingredients, copied_names, inputs_of
from penreg.imputation.stack import Layout

_PART_OF_THE_RESPONSE = ("status", "entry")


class Given(NamedTuple):
    stacked: Design
    layout: Layout
    observed: DesignMatrix  # with NaN where the frames differ
    has_response: Array
    filled: dict[Hashable, int]


class _Version(NamedTuple):
    """One frame's values in the rows that are used."""

    numbers: Array  # of the copied columns, those that differ
    factors: dict[str, Array]  # at least those that read a column which differs
    response: list[pd.Series]
    extras: dict[str, pd.Series]


def _columns_used(design: Design, frame: pd.DataFrame) -> list[Hashable]:
    schema, recipe = design.schema, design.schema.recipe
    if recipe is None:
        return list(frame.columns)
    used = recipe.variables() | {name for factor in recipe.response for name in factor.columns_read}
    used |= {name for each in schema.sources.values() if each is not None for name in np.atleast_1d(each)}
    used |= {name for each in schema.absorbed or () for name in each.columns or ()}
    return [name for name in frame.columns if name in used]


def _require_the_same_gaps(frames: Imputations, name: Hashable) -> None:
    gaps = np.array([pd.isna(each[name].array) for each in frames])
    if (is_odd := gaps != gaps[0]).any():
        k, row = np.argwhere(is_odd)[0]
        raise ValueError(
            f"{name!r} is missing in row {listing(frames.frames[0].index[[row]])} of only one of frames[0] "
            f"and frames[{k}]. Every frame must fill the same gaps; if one is the data before the "
            "imputation, pass it as original=."
        )


def _version(
    design: Design, first: _Version, frame: pd.DataFrame, changed: set[Hashable], copied: list[Hashable],
    row_arguments: dict[str, Column],
) -> _Version:  # fmt: skip
    """What reads no column that differs is kept from the `first` frame."""
    recipe, source, rows = design.schema.recipe, design.formula_rows, replace(design.rows, frame=frame)
    extras = first.extras | {
        name: rows.argument(name, row_arguments[name])
        for name, columns in design.schema.sources.items()
        if columns is not None and changed.intersection(np.atleast_1d(columns).tolist())
    }
    numbers = numbers_of(frame, copied)[slice(None) if rows.kept is None else rows.kept]
    if recipe is None or source is None:
        return _Version(numbers, {}, first.response, extras)

    def evaluated(factor: Factor) -> Evaluated:
        inputs = inputs_of(design, factor.name)
        inputs |= {name: frame[name].iloc[source.in_data] for name in inputs if name in changed}
        with silenced():  # its warnings are about rows to predict
            return factor.apply(pd.DataFrame(inputs)).take(source.kept)

    factors = {name: evaluated(x) for name, x in recipe.factors.items() if changed & set(x.columns_read)}
    response = first.response
    if any(changed & set(each.columns_read) for each in recipe.response):
        response = response_columns([evaluated(each) for each in recipe.response])
    return _Version(numbers, recipe.coded(factors), response, extras)


def _masked(parts: list[Array]) -> Array:
    """With a gap wherever they differ."""
    is_known = np.logical_and.reduce([each == parts[0] for each in parts])
    return np.where(is_known, parts[0], -1 if parts[0].ndim == 1 else np.nan)


def _joined(versions: list[_Version], join: Callable[[list[Array]], Array]) -> Ingredients:
    factors = {name: join([each.factors[name] for each in versions]) for name in versions[-1].factors}
    return Ingredients(join([each.numbers for each in versions]), factors)


def _stacked(
    design: Design, own: Ingredients, places: list[int], versions: list[_Version], layout: Layout
) -> Design:
    order: Array | slice = slice(None)  # with every row copied, the frames just follow one another
    if not layout.copies_all:
        order = np.maximum(layout.imputations, 0) * design.rows.used + layout.rows

    def joined(parts: list[pd.Series]) -> pd.Series:
        return pd.concat(parts, ignore_index=True).iloc[order]

    X = own.matrix(
        design.schema, layout.rows, places, _joined(versions, lambda parts: np.concatenate(parts)[order])
    )
    rows = replace(design.rows, kept=design.rows.positions[layout.rows])
    require_finite(X, design.schema.names, rows, fingerprint_of(X))
    response = [joined(list(parts)) for parts in zip(*(version.response for version in versions))]
    extras = {name: joined([version.extras[name] for version in versions]) for name in design.extras}
    codes = None if design.codes is None else design.codes[layout.rows]
    return Design(design.schema, X, response, extras, rows, codes=codes)


def _filled(design: Design, frames: Imputations) -> dict[Hashable, int]:
    """How many values of each of the model's columns were imputed. The design's notes take any doubts."""
    filled: dict[Hashable, int] = {}
    for name in [name for name in _columns_used(design, frames.frames[0]) if name in frames._unequal]:
        _require_the_same_gaps(frames, name)
        is_imputed, doubts = frames._imputed_in(name, design.rows.positions)
        design.notes += doubts
        filled[name] = int(is_imputed.sum())
    for name in [x for each in design.schema.absorbed or () for x in each.columns or () if filled.get(x)]:
        raise ValueError(
            f"The absorbed {name!r} was imputed. Put it in the formula as C(...), or drop those rows."
        )
    return {name: count for name, count in filled.items() if count}


def given_of(
    design: Design, frames: Imputations, row_arguments: dict[str, Column], copies_all: bool
) -> Given:
    """`design` is that of the first frame."""
    filled, own = _filled(design, frames), Ingredients.of(design)
    changed = {(name if design.schema.recipe else column_label(name)): name for name in filled}
    places = [j for j, name in enumerate(copied_names(design.schema)) if name in changed]
    copied = [changed[copied_names(design.schema)[j]] for j in places]
    versions = [first := _Version(own.numbers[:, places], own.factors, design.response, design.extras)]
    versions += [
        _version(design, first, each, set(filled), copied, row_arguments) for each in frames.frames[1:]
    ]

    observed = _joined(versions, _masked)
    extras = {name: differ([each.extras[name] for each in versions]) for name in design.extras}
    parts = [differ(list(each)) for each in zip(*(version.response for version in versions))]
    lacks_response = np.logical_or.reduce(parts + [extras[x] for x in _PART_OF_THE_RESPONSE if x in extras])
    differs = np.logical_or.reduce([observed.has_gaps, lacks_response, *extras.values()])
    if not differs.any():
        design.notes.append(
            "The frames are the same in all of the model's columns, so the errors allow for no imputation. "
            "If values were imputed, draw them anew for each frame."
        )
    layout = Layout.of(len(frames), differs | copies_all)
    X = own.matrix(design.schema, np.arange(len(differs)), places, observed, is_fitted=False)
    return Given(_stacked(design, own, places, versions, layout), layout, X, ~lacks_response, filled)
