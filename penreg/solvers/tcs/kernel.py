"""The compiled sweeps of high-dimensional TCS (Ghosh et al., section 3.1)."""

import math

import numpy as np

from penreg._compiling import inlined, kernel
from penreg._typing import Array


@inlined
def _shrink(estimate: float, variance: float, tables: Array, which: int, cutoff: float) -> float:
    """The univariate rule, read from its table by cubic Hermite interpolation."""
    if variance <= 0:
        return estimate
    if estimate * estimate <= cutoff * cutoff * variance:
        return 0.0
    error, spacing = math.sqrt(variance), tables[which, 0, 1]
    position = abs(estimate) / (error * spacing)
    if position >= tables.shape[2] - 1:
        return estimate
    k = int(position)
    t = position - k
    rise = tables[which, 1, k + 1] - tables[which, 1, k]
    left, right = tables[which, 2, k] * spacing, tables[which, 2, k + 1] * spacing
    mu = tables[which, 1, k] + t * (left + t * (3 * rise - 2 * left - right + t * (left + right - 2 * rise)))
    return math.copysign(mu * error, estimate)


@inlined
def _product(columns: Array, j: int, vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += columns[j, i] * vector[i]
    return total


@inlined
def _subtract(residual: Array, columns: Array, j: int, amount: float) -> float:
    """Take a multiple of column j from the residual, and return its new sum of squares."""
    total = 0.0
    for i in range(len(residual)):
        residual[i] -= amount * columns[j, i]
        total += residual[i] * residual[i]
    return total


@kernel
def sweep_until_done(
    columns: Array, response: Array, df: float, tables: Array, cutoffs: Array, table_of: Array,
    sweeps: int, final_sweeps: int,
) -> Array:  # fmt: skip
    """The coefficients with the least training error in the last `final_sweeps` of `sweeps`.

    `columns` has a row for each predictor. The start is the shrunk marginal estimates, and each sweep
    visits the predictors by decreasing size of the coefficients that it starts from.
    """
    p = len(columns)
    b, best, squares, order_key = np.zeros(p), np.zeros(p), np.zeros(p), np.zeros(p)
    residual = response.copy()
    rss = total = _product(response.reshape(1, -1), 0, response)
    for j in range(p):
        squares[j] = _product(columns, j, columns[j])
        if squares[j] > 1e-20:
            marginal = _product(columns, j, response) / squares[j]
            variance = (total / squares[j] - marginal**2) / df
            b[j] = _shrink(marginal, variance, tables, table_of[j], cutoffs[table_of[j]])
            rss = _subtract(residual, columns, j, b[j])
    least = np.inf
    for sweep in range(sweeps):
        for j in range(p):
            order_key[j] = -abs(b[j]) * math.sqrt(squares[j])
        largest_move = 0.0
        for j in np.argsort(order_key, kind="mergesort"):
            if squares[j] > 1e-20:
                move = _product(columns, j, residual) / squares[j]
                variance = (rss / squares[j] - move**2) / df
                new = _shrink(b[j] + move, variance, tables, table_of[j], cutoffs[table_of[j]])
                if new != b[j]:
                    rss = _subtract(residual, columns, j, new - b[j])
                    largest_move = max(largest_move, (new - b[j]) ** 2 * squares[j])
                    b[j] = new
        if largest_move <= 1e-22 * total:  # a fixed point: the remaining sweeps would repeat it
            return b
        if sweep >= sweeps - final_sweeps and rss < least:
            least, best = rss, b.copy()
    return best
