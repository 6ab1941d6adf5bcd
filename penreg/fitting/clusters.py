"""Reading `groups`: one way of clustering the rows, or two."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design.rows import parts_of, source_of
from penreg.fitting.data import ModelData
from penreg.objective.two_way import cells_of

ONE_CLUSTER = "groups puts every row in one cluster; at least two are needed."


class Clusters(NamedTuple):
    """Whole numbers from 0, for the rows of positive weight."""

    codes: Array  # of two ways, the one with fewer clusters
    crossed: Array | None  # the other way
    by_label: Array  # the first way again, for all the model's rows, and numbered in the labels' order
    named: str | list[str] | None  # the columns that gave them
    note: str = ""


def _one_way(data: ModelData, groups: Any) -> tuple[Array, Array]:
    every = data.rows.codes("groups", groups)
    codes = np.unique(every[data.unstacked.sample.rows], return_inverse=True)[1]
    if codes.max() == 0:
        raise ValueError(ONE_CLUSTER)
    try:  # in this order, a splitter makes the same folds as it would of the labels themselves
        return codes, pd.factorize(data.rows.column("groups", groups).to_numpy(), sort=True)[0]
    except TypeError:
        return codes, every


def require_one_or_two(parts: list[Any]) -> None:
    if not 1 <= len(parts) <= 2:
        raise ValueError(
            f"groups gives {len(parts)} ways of clustering, but only one or two are possible. Give a column "
            "name or a label for each row, or a list of two such. Of nested ways, give only the coarsest."
        )


def nested_note(count: int) -> str:
    return (
        "One way of clustering is nested in the other, so two-way clustering is the same as clustering by "
        f"the {count} larger groups."
    )


@singledispatch
def clusters_of(data: ModelData, groups: Any) -> Clusters:
    require_one_or_two(parts := parts_of("groups", groups, data.rows))
    named = source_of("groups", groups, data.rows)
    (codes, by_label), *others = sorted((_one_way(data, part) for part in parts), key=lambda w: w[0].max())
    if not others:
        return Clusters(codes, None, by_label, named)
    crossed = others[0][0]
    if cells_of(codes, crossed).max() > crossed.max():
        return Clusters(codes, crossed, by_label, named)
    return Clusters(codes, None, by_label, named, nested_note(codes.max() + 1))
