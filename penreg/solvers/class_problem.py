"""A multinomial problem, in which adding the same amount to a column's coefficients changes no probability.

Where a column is kept or dropped for all classes, its coefficients are K - 1 orthonormal contrasts: they
sum to 0 over the classes, which is where any penalty on their length is least. Otherwise they are the K
classes' own, and the penalty decides their level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from penreg._typing import Array
from penreg.losses.multinomial import MultinomialLoss
from penreg.objective.base import Point
from penreg.objective.classes import ClassObjective, Layout
from penreg.objective.matrix import Matrix
from penreg.objective.penalty_term import Blocks
from penreg.solvers.problem import Problem
from penreg.solvers.row_space import RowSpace


@dataclass(eq=False)
class ClassProblem(Problem):
    objective: ClassObjective

    @property
    def is_by_class(self) -> bool:
        return len(self.objective.layout.patterns) == self.objective.loss.n_classes

    def parameters(self, coefs: Array) -> Array:
        """A column with a coefficient in all K classes has only K - 1 that tell."""
        is_complete = self.objective.layout.by_pattern(self.is_active(coefs), self.objective.X.p).all(axis=-2)
        return super().parameters(coefs) - self.is_by_class * is_complete.sum(axis=-1)

    def _shifted(self, fit: Point, level_of: Callable[[Array], Array]) -> Point:
        """The same fit, with a level taken from each column whose coefficients can all move."""
        if not self.is_by_class:
            return fit
        layout, columns = self.objective.layout, self.objective.X.p
        can_move = layout.by_pattern(self.blocks.spread(~self.fixed_at_zero), columns).all(axis=0)
        levels = level_of(layout.by_pattern(fit.coef, columns)) * can_move
        return fit._replace(coef=fit.coef - levels[layout.column_of], eta=None)

    @cached_property
    def unpenalized(self) -> Point:
        return self._shifted(super().unpenalized, lambda coefs: coefs.mean(axis=0))

    @cached_property
    def start(self) -> Point:
        """A sparse penalty is least with one class at 0, and its flat tail would never find that."""
        return self._shifted(super().start, middle)

    def in_row_space(self, ridge: Array) -> tuple[Problem, Callable[[Array], Array]] | None:
        objective, layout = self.objective, self.objective.layout
        if objective.X.is_sparse or len(self.usable) <= 2 * self.n * len(layout.patterns):
            return None
        free, usable = (np.unique(layout.column_of[each]) for each in (self.free, self.usable))
        by_column = layout.by_pattern(ridge, objective.X.p).max(axis=0)
        space = RowSpace(objective.X, free, np.setdiff1d(usable, free), by_column)
        intercept = layout.by_pattern(self.intercept, objective.X.p).max(axis=0)
        rotated = class_problem(
            space.X, objective.loss, Blocks(np.arange(space.X.p + 1)), space.penalty_weights,
            np.zeros(space.X.p, dtype=bool), space.intercept(intercept), not self.is_by_class,
        )  # fmt: skip

        def restore(coefs: Array) -> Array:
            spread = space.restore(rotated.objective.layout.by_pattern(coefs, space.X.p))
            return spread[..., layout.pattern_of, layout.column_of]

        return rotated, restore


def middle(coefs: Array) -> Array:
    """Each column's median over the classes; of two middle values, the one nearer the mean."""
    middles = np.sort(coefs, axis=0)[[(len(coefs) - 1) // 2, len(coefs) // 2]]
    if len(coefs) == 2:
        return coefs[0]
    return np.choose(np.abs(middles - coefs.mean(axis=0)).argmin(axis=0), middles)


def class_problem(
    X: Matrix, loss: MultinomialLoss, blocks: Blocks, penalty_weights: Array, fixed_at_zero: Array,
    intercept: Array, grouped: bool, repeats: int = 0,
) -> ClassProblem:  # fmt: skip
    """From the arguments of a problem in the columns of X."""
    patterns = helmert(loss.n_classes) if grouped else np.eye(loss.n_classes)
    count, block_of = len(patterns), blocks.spread(np.arange(blocks.count))
    pattern_of, column_of = np.divmod(np.arange(count * X.p), X.p)
    # A block's coefficients lie together, and in it so do those of a column.
    order = np.lexsort((pattern_of, column_of, pattern_of * (not grouped), block_of[column_of]))
    layout = Layout(patterns, column_of[order], pattern_of[order])
    if grouped:
        blocks = Blocks(count * blocks.starts)
    else:  # no penalty sets the level of an unpenalized column, so the first class is its reference
        blocks = Blocks(np.append(0, np.cumsum(blocks.widths.repeat(count))))
        fixed_at_zero = (
            fixed_at_zero[:, None] | np.outer(penalty_weights == 0, np.arange(count) == 0)
        ).ravel()
        penalty_weights = penalty_weights.repeat(count)
    intercept = intercept[layout.column_of] * ~blocks.spread(fixed_at_zero)
    return ClassProblem(
        ClassObjective(X, loss, layout), blocks, penalty_weights, fixed_at_zero, intercept, repeats=repeats
    )
