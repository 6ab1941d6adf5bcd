"""The rows of a multinomial model on their way to the solvers and back.

Its "original columns" are the K p coefficients of the results, class after class.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.genmod.families import Binomial

from penreg._typing import Array, DesignMatrix
from penreg.losses.base import Loss
from penreg.losses.binomial import LogisticLoss
from penreg.losses.multinomial import MultinomialLoss
from penreg.objective.base import Objective
from penreg.objective.classes import ClassObjective, Layout
from penreg.objective.matrix import Matrix, row_blocks
from penreg.objective.penalty_term import Blocks
from penreg.solvers.class_problem import ClassProblem, class_problem
from penreg.tuning.sample import Sample


@dataclass(eq=False)
class ClassSample(Sample):
    """The solvers see only the classes that occur, in an order that does not depend on their labels."""

    raw_loss: MultinomialLoss
    grouped: bool = True

    @cached_property
    def ranking(self) -> Array:
        return self.raw_loss.ranking()

    @property
    def lacks_a_class(self) -> bool:
        return len(self.ranking) < self.raw_loss.n_classes

    @cached_property
    def problem(self) -> ClassProblem:
        z = self.standardized
        return class_problem(
            self.matrix, self.raw_loss.ranked(), Blocks(z.starts), z.penalty_weights, z.fixed_at_zero,
            1.0 * (z.intercept[z.source] != 0), self.grouped, self.repeats,
        )  # fmt: skip

    def objective_of(self, X: DesignMatrix, loss: Loss) -> ClassObjective:
        assert isinstance(loss, MultinomialLoss)
        return ClassObjective(Matrix(X), loss, Layout.by_class(loss.n_classes, X.shape[1]))

    def ungrouped(self) -> "ClassSample":
        spec = replace(self.penalty_spec, groups=[], standardize=True)
        return replace(self, penalty_spec=spec, grouped=True)

    def logistic(self, is_event: Array, rows: Array | None = None) -> Sample:
        """A binary model of some of the rows, with the same columns."""
        own = self.raw_loss
        loss = LogisticLoss(Binomial(), 1.0 * is_event, freq=own.freq, var_weights=own.var_weights)
        whole = Sample(self.X, loss, self.penalty_spec, self.rows, self.drops_copies, layout=self.layout)
        return whole if rows is None else whole.take(rows)

    @cached_property
    def with_one_eta(self) -> Sample:
        """The largest class against the rest."""
        binary = self.logistic(self.raw_loss.y == self.ranking[0])
        binary.standardized = self.standardized
        return binary

    def in_every_eta(self, columns: Array) -> Array:
        return (np.arange(self.raw_loss.n_classes)[:, None] * self.X.shape[1] + columns).ravel()

    def columns_of(self, coefficients: Array) -> Array:
        return self.standardized.source[self.problem.objective.layout.column_of[coefficients]]

    def to_original(self, coefs: Array, columns: Array, shift: float = 0.0) -> tuple[Array, Array]:
        z, (used, layout), count = (
            self.standardized,
            self.problem.objective.layout.take(columns),
            len(self.ranking),
        )
        by_class = layout.patterns.T @ layout.by_pattern(coefs, len(used))
        targets, original = z.to_original(by_class.reshape(len(coefs) * count, len(used)), used)
        is_present = np.ones((count, len(targets)), dtype=bool)
        original = original.reshape(len(coefs), *is_present.shape)
        if not self.grouped:
            # Unpenalized columns sum to 0 over the classes, as glmnet's intercepts do.
            is_free = self.penalty_spec.weights[targets] == 0
            original[..., is_free] -= original[..., is_free].mean(axis=1, keepdims=True)
            marks = np.zeros((count, len(z.source)))
            marks[layout.pattern_of, used[layout.column_of]] = 1.0
            is_present = (
                (marks if z.transform is None else marks @ abs(z.transform).T)[:, targets] > 0
            ) | is_free
        places = (self.ranking[:, None] * len(z.source) + targets)[is_present]
        order = np.argsort(places)
        return places[order], original[:, is_present][:, order]

    def held_out(self, other: Objective, columns: Array, coefs: Array) -> Array:
        """No fit can give a probability to a class that it has not seen, so such rows count as 0."""
        if not self.lacks_a_class:
            return other.values(coefs)
        assert isinstance(other, ClassObjective)
        loss, values = other.loss, np.empty(len(coefs))
        is_seen = np.isin(np.arange(loss.n_classes), self.ranking)
        for fits in row_blocks(len(coefs), loss.n_classes * other.n):
            losses = loss.row_loss(np.where(is_seen[:, None], other.eta(coefs[fits]), -np.inf))[0]
            values[fits] = np.where(is_seen[loss.y.astype(int)], losses, 0.0) @ loss.weights
        return values

    def blocks_holding(self, columns: Array) -> Array:
        layout, p = self.problem.objective.layout, len(self.standardized.source)
        places = self.ranking[layout.pattern_of] * p + self.columns_of(np.arange(self.problem.p))
        return self.problem.blocks.sums(np.isin(places, columns).astype(int)) > 0
