"""The penalty term: blocks of columns, a penalty laid over them, and the stationarity conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.penalties.base import Needs, Penalty
from penreg.penalties.bounds import Bounds


def feasible_part(bounds: Bounds | None, coefs: Array | float, gradient: Array) -> Array:
    """The gradient, with 0 where a bound stops the way downhill."""
    return gradient if bounds is None else np.where(bounds.stops(coefs, gradient), 0.0, gradient)


class Blocks:
    """Runs of columns that are kept or dropped together.

    Block g holds the columns starts[g]:starts[g + 1]. Arrays may have a leading axis of fits.
    """

    def __init__(self, starts: Array) -> None:
        self.starts = starts
        self.count = len(starts) - 1
        self.grouped = self.count < starts[-1]

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.starts)

    def sums(self, per_column: Array) -> Array:
        return np.add.reduceat(per_column, self.starts[:-1], axis=-1) if self.grouped else per_column

    def norms(self, per_column: Array) -> Array:
        return np.sqrt(self.sums(per_column**2)) if self.grouped else np.abs(per_column)

    def spread(self, per_block: Array) -> Array:
        return np.repeat(per_block, self.widths, axis=-1) if self.grouped else per_block

    def directions(self, per_column: Array) -> Array:
        """Each block scaled to length 1, or left at 0."""
        if not self.grouped:
            return np.sign(per_column)
        norms = self.spread(self.norms(per_column))
        return per_column / np.where(norms > 0, norms, 1.0)

    def columns(self, chosen: Array) -> Array:
        """The columns of the blocks marked in the boolean `chosen`."""
        return np.flatnonzero(self.spread(chosen))

    def take(self, chosen: Array) -> "Blocks":
        return Blocks(np.concatenate([[0], np.cumsum(self.widths[chosen])]))


@dataclass(frozen=True, eq=False)
class PenaltyTerm:
    """multiplier * sum_g p(|b_g|; lam_g). `block_lams` has a row for each fit, like the coefficients."""

    penalty: Penalty
    blocks: Blocks
    penalty_weights: Array
    fixed_at_zero: Array
    bounds: Bounds | None = None  # finite only for a column that is a block by itself
    multiplier: float = 1.0

    @cached_property
    def needs(self) -> Needs:
        return self.penalty._needs()

    @property
    def penalized(self) -> Array:
        """Which blocks can be selected."""
        return (self.penalty_weights > 0) & ~self.fixed_at_zero

    def block_lams(self, lams: Array) -> Array:
        return np.multiply.outer(lams, self.penalty_weights)

    def terms(self, size: Array, block_lams: Array) -> tuple[Array, Array, Array]:
        """Each block's penalty, slope and second derivative."""
        value, slope, bend = self.penalty._terms(size, block_lams)
        if self.multiplier == 1:
            return value, slope, bend
        return value * self.multiplier, slope * self.multiplier, bend * self.multiplier

    def slope_at_zero(self, block_lams: Array) -> Array:
        return self.terms(np.zeros_like(block_lams), block_lams)[1]

    def sigma(self, coefs: Array, block_lams: Array) -> Array:
        """The diagonal of Fan and Li's Sigma, p'(|b|) / |b|, with 0 at the zeros."""
        size = self.blocks.norms(coefs)
        slope = self.terms(size, block_lams)[1]
        return self.blocks.spread(np.divide(slope, size, out=np.zeros_like(size), where=size > 0))

    def pull(self, gradient: Array) -> Array:
        """How hard the loss pulls each block away from zero, in a direction that it may take."""
        pull = self.blocks.norms(feasible_part(self.bounds, 0.0, gradient))
        return np.where(self.fixed_at_zero, 0.0, pull) if self.fixed_at_zero.any() else pull

    def violations(self, coefs: Array, gradient: Array, size: Array, slope: Array) -> Array:
        """Each block's distance from stationarity."""
        active = size > 0
        push = self.blocks.spread(np.where(active, slope, 0.0)) * self.blocks.directions(coefs)
        unbalanced = self.blocks.norms(feasible_part(self.bounds, coefs, gradient + push))
        return np.where(active, unbalanced, np.maximum(self.pull(gradient) - slope, 0))

    def worst_violation(self, coefs: Array, gradient: Array, block_lams: Array) -> Array:
        size = self.blocks.norms(coefs)
        return self.violations(coefs, gradient, size, self.terms(size, block_lams)[1]).max(
            axis=-1, initial=0.0
        )
