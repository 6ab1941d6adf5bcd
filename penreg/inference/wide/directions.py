"""For a contrast c'b, the weights z on the rows that estimate it with little help from any other column.

The estimate errs by z' noise, and by leak_k times any effect of column k that the first fit missed, where
leak = c - X'Hz. It is 0 for the controls. The column that leaks most is made a control, again and again,
until none stands out. What leaks then is allowed for in the standard error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from penreg._typing import Array
from penreg.inference.wide.span import NOTHING_LEFT, Metric, Span

# Controls for one contrast. Each widens the interval, and they may use up a quarter of the spare rows.
MOST_CONTROLS, _ROWS_PER_CONTROL = 10, 4
# Times the chance level. To chase chance correlations made the intervals wider, and no more honest.
_STANDS_OUT = 1.2
_LEAST_COVERAGE = 0.9  # of a 95% interval, in the worst case that it allows for
_ROUNDING = 1e-8  # of a squared correlation
_MEDIAN_CHI_SQUARE = 0.455


@dataclass(frozen=True, eq=False)
class Directions:
    """Each array has a row for each contrast."""

    z: Array
    pushed: Array  # H z
    own: Array  # H times the part of z outside the span
    controls: Array  # the columns that were added to the span, padded with -1
    widening: Array  # the factor on the variance that allows for the leaks
    is_unfinished: Array  # whether a column still stands out
    is_identified: Array

    @property
    def squares(self) -> Array:
        return np.vecdot(self.z, self.pushed)


class _Search:
    def __init__(self, span: Span, contrasts: Array, own_columns: Array | None) -> None:
        self.span, self.contrasts, self.own_columns = span, contrasts, own_columns
        everything, along = np.arange(len(contrasts)), span.on_basis(contrasts)
        self.start = along @ span.pushed
        self.z, self.pushed = along @ span.basis, self.start.copy()
        self.controls: list[Array] = []
        # Each contrast's own orthonormal basis for its controls, and that times H.
        self._bases: list[tuple[Array, Array]] = []
        self._size = (
            np.linalg.norm(contrasts, axis=1) if own_columns is None else contrasts[everything, own_columns]
        )
        # A leak through a column that the span already holds can never be stopped.
        closed = np.flatnonzero(span.is_usable & ~span.is_open)
        stuck = np.abs(contrasts[:, closed] - along @ span.overlap[:, closed]).max(axis=1, initial=0.0)
        self.is_identified = self._is_rounding(stuck, everything)
        if own_columns is not None:
            self.add(everything, own_columns)

    def _is_rounding(self, leak: Array, rows: Array) -> Array:
        size = np.sqrt(np.abs(self.squares(rows)) * self.span.metric.column_squares.max())
        return np.abs(leak) <= 1e-4 * (size + self._size[rows])

    def squares(self, rows: Array) -> Array:
        return np.vecdot(self.z[rows], self.pushed[rows])

    def squared_leaks(self, rows: Array) -> Array:
        """(rows, p), for an effect of one standard error in each column."""
        leaks = self.span.X.transposed_times(self.pushed[rows])
        if self.own_columns is None:
            leaks -= self.contrasts[rows]
        else:  # the same, without a pass over all the zeros
            leaks[np.arange(len(rows)), self.own_columns[rows]] = 0.0
        leaks *= self.span.per_length
        return np.square(leaks, out=leaks)

    def unexplained(self, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
        """What each contrast's controls leave of its one of the `columns`; that times H; and if anything."""
        span = self.span
        new = span.residuals(columns)
        for basis, pushed in self._bases:
            new -= basis[rows] * np.vecdot(pushed[rows], new)[:, None]
        new_pushed = span.metric.times(new)
        return (
            new,
            new_pushed,
            np.vecdot(new, new_pushed) > NOTHING_LEFT * span.metric.column_squares[columns],
        )

    def add(self, rows: Array, columns: Array) -> None:
        """Make each of the `columns` a control for the contrast in the same place of `rows`."""
        span, (new, new_pushed, is_new) = self.span, self.unexplained(rows, columns)
        squares = np.vecdot(new, new_pushed)
        gain = np.where(is_new, 1 / np.sqrt(np.maximum(squares, 1e-300)), 0.0)[:, None]
        basis, pushed = np.zeros_like(self.z), np.zeros_like(self.z)
        basis[rows], pushed[rows] = new * gain, new_pushed * gain
        leak = self.contrasts[rows, columns] - np.vecdot(self.pushed[rows], span.X.dense(columns).T)
        self.is_identified[rows] &= is_new | self._is_rounding(leak, rows)
        self.z[rows] += leak[:, None] * gain * basis[rows]
        self.pushed[rows] += leak[:, None] * gain * pushed[rows]
        self._bases.append((basis, pushed))
        self.controls.append(np.full(len(self.z), -1))
        self.controls[-1][rows] = columns


def _for_one_effect(metric: Metric, largest_leak: Array, chance: float) -> Array:
    """The factor on the variance with which a 95% interval still covers 90% if one effect was missed.

    That effect is put in the column that leaks most, and is as large as the best noise column seems to be.
    """
    rows = metric.effective_rows / metric.lasting_share
    share = -np.expm1(-chance / rows)  # of the residual variance, which is then not all noise
    bias = np.sqrt(rows * share * metric.lasting_share * largest_leak)
    return ((bias + ndtri(_LEAST_COVERAGE) * np.sqrt(1 - share)) / ndtri(0.975)) ** 2


def directions_of(
    span: Span, contrasts: Array, own_columns: Array | None, chance: float, hidden_share: float
) -> Directions:
    """For `contrasts` (m, p). If each is a multiple of one coefficient, `own_columns` says of which.

    `chance` is the chi-square that the best of the columns reaches by chance.
    """
    search, everything = _Search(span, contrasts, own_columns), np.arange(len(contrasts))
    nobs, is_open = span.metric.effective_rows, span.is_open
    crowd, largest, total = np.zeros((3, len(contrasts)))
    if own_columns is None and is_open.any():
        # A row to predict leaks through every column, and a few controls would not change that.
        crowd = np.median(search.squared_leaks(everything)[:, is_open], axis=1) / _MEDIAN_CHI_SQUARE
    rows, most = everything, int(np.clip((nobs - len(span.basis)) // _ROWS_PER_CONTROL, 0, MOST_CONTROLS))
    for count in range(most + 1):
        rows = rows[search.is_identified[rows]]
        leaks = search.squared_leaks(rows)
        worst = leaks.argmax(axis=1)
        largest[rows], total[rows] = leaks[np.arange(len(rows)), worst], leaks.sum(axis=1)
        stands_out = largest[rows] > _STANDS_OUT * chance * (search.squares(rows) / nobs + crowd[rows])
        # A column that the controls determine, and that still leaks, is aliased with the contrast.
        stands_out |= ~search.unexplained(rows, worst)[2] & (largest[rows] > _ROUNDING * search.squares(rows))
        rows, worst = rows[stands_out], worst[stands_out]
        if count == most or len(rows) == 0:
            break
        search.add(rows, worst)
    squares = np.maximum(search.squares(everything), 1e-300)
    # The residuals already show many weak effects, as far as they leak no more than independent columns do.
    many_weak = hidden_share * np.maximum(nobs * total / max(is_open.sum(), 1) - squares, 0.0)
    widening = np.maximum(_for_one_effect(span.metric, largest / squares, chance), 1 + many_weak / squares)
    controls = np.array(search.controls, dtype=int).reshape(-1, len(contrasts)).T
    return Directions(
        search.z, search.pushed, search.pushed - search.start, controls, widening, np.isin(everything, rows),
        search.is_identified,
    )  # fmt: skip
