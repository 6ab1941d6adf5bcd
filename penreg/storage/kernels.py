"""The loops over the rows of a coded matrix. Empty `values` stand for ones. No index is checked here."""

import numpy as np

from penreg._compiling import inlined, kernel
from penreg._typing import Array

_TILE_ROWS = 256  # their numbers stay in the nearest cache


@kernel
def add_effects(totals: Array, effects: Array, codes: Array, values: Array) -> None:
    """totals[fit, i] += effects[fit, codes[i]] * values[i]."""
    for fit in range(len(totals)):
        total, effect = totals[fit], effects[fit]
        if len(values):
            for i in range(len(codes)):
                total[i] += effect[codes[i]] * values[i]
        else:
            for i in range(len(codes)):
                total[i] += effect[codes[i]]


@kernel
def sum_by_cell(sums: Array, rows: Array, codes: Array, values: Array) -> None:
    """sums[fit, codes[i]] += rows[fit, i] * values[i]."""
    for fit in range(len(rows)):
        total, row = sums[fit], rows[fit]
        if len(values):
            for i in range(len(codes)):
                total[codes[i]] += row[i] * values[i]
        else:
            for i in range(len(codes)):
                total[codes[i]] += row[i]


# A loop that also writes is reordered or not by where its arrays lie, so sums have loops of their own.
@inlined
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def cross_tabulate(
    table: Array, weights: Array, numbers: Array, chosen: Array, first: int, places: Array, values: Array,
    with_numbers: bool,
) -> None:  # fmt: skip
    """Add the rows from `first` on, one for each weight, to the lower triangle of a Gram matrix.

    Its columns are one of ones, the `chosen` of `numbers` (d, n), and the cells. In term t, row i has
    values[t, i] in the column places[t, i]; a later term has later columns. The products of two columns of
    numbers are added only `with_numbers`.
    """
    width = 1 + len(chosen)
    by_row, weighted = np.empty((_TILE_ROWS, width)), np.empty(_TILE_ROWS)
    ones = np.ones(_TILE_ROWS)
    for start in range(0, len(weights), _TILE_ROWS):
        end = min(start + _TILE_ROWS, len(weights))
        weight, rows = weights[start:end], range(end - start)
        for i in rows:
            by_row[i, 0] = weight[i]
        table[0, 0] += _dot(weight, ones)
        for j in range(1, width):
            column = numbers[chosen[j - 1], first + start : first + end]
            for i in rows:
                weighted[i] = weight[i] * column[i]
            for i in rows:
                by_row[i, j] = weighted[i]
            table[j, 0] += _dot(column, weight)
            for k in range(1, j + 1 if with_numbers else 0):
                table[j, k] += _dot(numbers[chosen[k - 1], first + start : first + end], weighted)
        for term in range(len(places)):
            place, value = places[term, start:end], values[term, start:end]
            for i in rows:
                cell, own = place[i], value[i]
                weighted[i] = weight[i] * own
                for j in range(width):
                    table[cell, j] += own * by_row[i, j]
            for earlier in range(term + 1):
                other_place, other = places[earlier, start:end], values[earlier, start:end]
                for i in rows:
                    table[place[i], other_place[i]] += weighted[i] * other[i]


@kernel
def look_up(found: Array, table: Array, codes: Array) -> None:
    """NumPy's own indexing would first widen the codes."""
    for i in range(len(codes)):
        found[i] = table[codes[i]]
