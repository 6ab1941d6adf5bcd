"""Rows of data on their way to the solvers and back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from penreg._typing import Array, DesignMatrix
from penreg.absorption.effects import FixedEffects
from penreg.absorption.within import Within, fitted_effects, within
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.standardize import Standardized, standardize, standardize_net
from penreg.imputation.best_guess import BestGuess
from penreg.imputation.redrawing import Redrawing
from penreg.imputation.stack import Layout
from penreg.losses.augmented import WalledLoss
from penreg.losses.base import Loss
from penreg.losses.binomial import BinomialLoss
from penreg.losses.cox import CoxLoss
from penreg.losses.profiled import ProfiledLoss
from penreg.objective.base import Objective
from penreg.objective.classes import ClassObjective
from penreg.objective.matrix import Matrix, row_blocks
from penreg.objective.penalty_term import Blocks
from penreg.objective.rows import RowObjective
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions
from penreg.storage.kinds import storage_of

# Settles what a loss must learn from the data (a robust scale), anew or not; gives the problem and any notes.
Calibration = Callable[[Problem, bool], tuple[Problem, list[str]]]


@dataclass(eq=False)
class Sample:
    """The model's `rows`, all of positive weight. Every part cut from it standardizes itself."""

    X: DesignMatrix
    raw_loss: Loss
    penalty_spec: PenaltySpec
    rows: Array
    drops_copies: bool
    calibration: Calibration | None = None
    recalibrates: bool = True  # False keeps the loss as it is, so that folds can be compared
    notes: list[str] = field(default_factory=list)
    jeffreys: bool = False
    copies: Array | None = None  # how often a resample drew each row
    codes: Array | None = None  # (n, m): the levels of absorbed effects, which every part projects out itself
    layout: Layout | None = None  # if the rows are stacked imputations
    observed: DesignMatrix | None = None  # and then the columns of all the model's rows, with their gaps
    redrawing: Redrawing | None = None  # set if a training fold is to be imputed anew

    @property
    def repeats(self) -> int:
        return 0 if self.layout is None else self.layout.repeats

    @property
    def count(self) -> int:
        """Of the rows."""
        return len(self.rows)

    def of_own_rows(self, clusters: Array) -> Array:
        """From those of all the model's rows."""
        return clusters[self.rows]

    def in_model(self, rows: Array) -> Array:
        """Some of its own rows, as the model numbers them."""
        return self.rows[rows]

    @cached_property
    def effects(self) -> FixedEffects:
        assert self.codes is not None
        return FixedEffects(self.codes, self.raw_loss.weights, self.raw_loss.freq)

    @cached_property
    def within(self) -> Within:
        """Each imputation has effects of its own. Shared ones would leave the draws' differences as noise in
        the columns, and pull the coefficients towards 0."""
        loss, layout, finer = self.raw_loss, self.layout, None
        if layout is not None and self.codes is not None:
            finer = FixedEffects(
                self.codes * layout.count + layout.imputations[:, None], loss.weights, loss.freq
            )
        return within(self.effects, self.X, loss, finer)

    def effects_at(self, params: Array) -> Array:
        """The best absorbed effects (levels, fits) beside the coefficients `params` (fits, p)."""
        return fitted_effects(self.effects, (self.raw_loss.net_y - Matrix(self.X).times(params)).T)

    @cached_property
    def standardized(self) -> Standardized:
        loss = self.raw_loss
        if self.codes is not None:
            net, _, is_absorbed = self.within
            return standardize_net(
                self.X, net, is_absorbed, loss.weights, self.penalty_spec, self.drops_copies
            )
        return standardize(self.X, loss.weights, self.penalty_spec, loss.has_baseline, self.drops_copies)

    @cached_property
    def shift(self) -> float:
        """Taken out of y, so that a large mean costs no precision."""
        loss = self.raw_loss
        if not (loss.shifts_with_eta and self.penalty_spec.intercept.any()):
            return 0.0
        return (
            loss.initial_eta() if loss.y.min() < loss.y.max() or loss.offset is not None else float(loss.y[0])
        )

    @property
    def matrix(self) -> Matrix:
        z = self.standardized
        return Matrix(z.values) if z.pending_centre is None else Matrix(z.values, z.pending_centre, z.gain)

    @cached_property
    def uninformative(self) -> Array:
        """Which of the solvers' columns vary, but not in any way that the loss can see.

        They vary only between a Cox model's risk sets. The gradient along such a column is 0 wherever it is
        taken, so two random places will do.
        """
        X, loss = self.matrix, self.raw_loss
        if not loss.has_risk_sets:
            return np.zeros(X.p, dtype=bool)
        places = np.random.default_rng(0).standard_normal((2, X.n)) - loss.with_offset(np.zeros(X.n))
        gradients, sd = X.transposed_times(loss.evaluate(places)[1]), np.sqrt(X.squared_norms(loss.weights))
        return (np.abs(gradients).max(axis=0) <= 1e-12 * sd) & (sd > 0)

    @cached_property
    def problem(self) -> Problem:
        z, blocks = self.standardized, Blocks(self.standardized.starts)
        loss = self.raw_loss.shifted(self.shift) if self.shift else self.raw_loss
        loss = loss if self.codes is None else self.within.loss
        if (edges := loss.edges()) is not None:
            loss = WalledLoss(loss, *edges)
        intercept = (z.intercept[z.source] != 0).astype(float)
        fixed_at_zero = z.fixed_at_zero | (blocks.sums((~self.uninformative).astype(int)) == 0)
        problem = Problem(
            RowObjective(self.matrix, loss),
            blocks,
            z.penalty_weights,
            fixed_at_zero,
            intercept,
            bounds=z.bounds,
            repeats=self.repeats,
        )
        if self.calibration is not None:
            problem, self.notes = self.calibration(problem, self.recalibrates)
        return problem.with_jeffreys() if self.jeffreys else problem

    @cached_property
    def loss(self) -> Loss:
        """The calibrated loss, on the original y."""
        if self.calibration is None:
            return self.raw_loss
        return self.objective.loss.shifted(-self.shift) if self.shift else self.objective.loss

    @property
    def objective(self) -> RowObjective:
        """The problem's, for what needs single rows."""
        assert isinstance(self.problem.objective, RowObjective)
        return self.problem.objective

    @property
    def net(self) -> tuple[DesignMatrix, Loss]:
        """The data's own columns and loss, net of any absorbed effects."""
        return (self.X, self.loss) if self.codes is None else self.within[:2]

    def objective_of(self, X: DesignMatrix, loss: Loss) -> Objective:
        """Of any rows, in the original columns."""
        return RowObjective(Matrix(X), loss)

    @property
    def unscaled(self) -> Objective:
        return self.objective_of(*self.net)

    @property
    def with_one_eta(self) -> "Sample":
        """What answers questions about the columns themselves, such as which are aliased."""
        return self

    def in_every_eta(self, columns: Array) -> Array:
        """The original coefficients of these columns of X."""
        return columns

    def columns_of(self, coefficients: Array) -> Array:
        """The column of X that each of these coefficients of the solvers stands for."""
        return self.standardized.source[coefficients]

    def to_original(self, coefs: Array, columns: Array, shift: float = 0.0) -> tuple[Array, Array]:
        return self.standardized.to_original(coefs, columns, shift)

    def _cut(self, rows: Array, loss: Loss) -> "Sample":
        codes = None if self.codes is None else self.codes[rows]
        layout = self.layout and self.layout.take(rows)
        return replace(self, X=self.X[rows], raw_loss=loss, rows=self.rows[rows], codes=codes, layout=layout)

    def in_each_imputation(self, objective: Objective) -> Iterator[tuple[Objective, Array]]:
        """An objective of the stacked rows, on each completed data set by itself; and the model's rows."""
        assert self.layout is not None and isinstance(objective, RowObjective | ClassObjective)
        freq = objective.loss.freq * self.layout.copies
        for rows in map(self.layout.in_imputation, range(self.layout.count)):
            part = objective.on_rows(rows, freq[rows].round(9))
            if self.codes is not None:
                effects = FixedEffects(self.codes[rows], part.loss.weights, part.loss.freq)
                X, loss, _ = within(effects, part.X.dense(), part.loss)
                part = RowObjective(Matrix(X), loss)
            yield part, self.rows[rows]

    def take(self, rows: Array) -> "Sample":
        """Some of the rows, under the same loss."""
        loss, copies = self.loss.take(rows), None if self.copies is None else self.copies[rows]
        return replace(self._cut(rows, loss), recalibrates=False, copies=copies)

    def redrawn(self, rng: np.random.Generator) -> "Sample":
        """Imputed from these rows alone, if that is called for and they can be."""
        if self.redrawing is None or self.layout is None:
            return self
        try:
            return replace(self, X=self.redrawing.matrix(self.layout, rng))
        except ValueError:  # none of them has some variable
            return self

    def reweighted(self, counts: Array, by_strata: bool = False) -> "Sample":
        """A new data set in which each row appears `counts` times.

        Where whole strata were drawn, two copies of one must not share their risk sets.
        """
        loss: Loss
        if by_strata and isinstance(self.raw_loss, CoxLoss):
            rows, loss = self.raw_loss.with_strata_repeated((counts / self.raw_loss.freq).round().astype(int))
        else:
            rows = np.flatnonzero(counts)
            loss = self.raw_loss.take(rows, counts[rows])
        if loss.event_count() == 0:
            raise ValueError("the sample holds only one kind of outcome.")
        copies = (counts / self.raw_loss.freq)[rows]
        return replace(self._cut(rows, loss), copies=copies)

    def by_trial(self) -> "Sample":
        """Grouped binomial counts in long form, with the same standardized columns."""
        assert isinstance(self.raw_loss, BinomialLoss)
        cells, loss = self.raw_loss.by_trial()
        long, z = self._cut(cells, loss), self.standardized
        long.standardized = replace(z, values=long.X if z.values is self.X else z.values[cells])
        return long

    def without_jeffreys(self) -> "Sample":
        return replace(self, jeffreys=False) if self.jeffreys else self

    def ungrouped(self) -> "Sample":
        """The same data with every column standardized by itself, and no bounds."""
        if (
            not self.penalty_spec.groups
            and self.penalty_spec.standardize
            and self.penalty_spec.bounds is None
        ):
            return self
        penalty_spec = replace(self.penalty_spec, groups=[], standardize=True, bounds=None)
        ungrouped = replace(self, raw_loss=self.loss, penalty_spec=penalty_spec, recalibrates=False)
        if self.codes is not None:
            ungrouped.effects, ungrouped.within = self.effects, self.within
        return ungrouped

    def adopt(self, X: DesignMatrix) -> None:
        """Use this copy of X from now on, in place of the caller's memory."""
        if "standardized" in vars(self) and self.standardized.values is self.X:
            self.standardized.values = X
            if "problem" in vars(self):
                vars(self.problem.objective)["X"].values = X
        self.X = X
        vars(self).pop("with_one_eta", None)

    def original(self, solutions: Solutions) -> tuple[Array, Array]:
        """The original columns that the solutions use, and their coefficients."""
        columns, coefs = self.to_original(solutions.coefs, solutions.columns, self.shift)
        bounds = self.penalty_spec.bounds
        return columns, coefs if bounds is None else bounds.take(columns).snapped(coefs)

    def held_out(self, other: Objective, columns: Array, coefs: Array) -> Array:
        """The mean loss of `other` rows, in these original columns, under fits of this sample."""
        if not isinstance(loss := self.raw_loss, ProfiledLoss):
            return other.values(coefs)
        assert isinstance(other, RowObjective) and isinstance(other.loss, ProfiledLoss)
        X, values = Matrix(self.X).take(columns), np.empty(len(coefs))
        for fits in row_blocks(len(coefs), X.n):
            values[fits] = loss.held_out(X.times(coefs[fits]), other.loss, other.eta(coefs[fits]))
        return values

    def best_guess(self, params: Array | None = None) -> BestGuess:
        """For the gaps of other rows, from the columns that a fit uses or else from all."""
        p, loss = self.X.shape[1], self.raw_loss
        columns = np.arange(p) if params is None else np.flatnonzero(params.reshape(-1, p).any(axis=0))
        return BestGuess.of(self.X, columns, self.standardized, loss.weights, loss.nobs)

    def with_guesses(self, rows: Array, guess: BestGuess) -> "Sample":
        """For scoring these rows, whose imputed values were drawn from the very response to be predicted."""
        assert self.observed is not None
        observed = self.observed[self.rows[rows]]
        lacking = np.flatnonzero(~storage_of(observed).finite_rows())
        changes = (
            storage_of(guess.filled(observed[lacking])).dense() - storage_of(self.X[rows[lacking]]).dense()
        )
        places = sparse.csc_array(
            (np.ones(len(lacking)), (rows[lacking], np.arange(len(lacking)))), (len(self.rows), len(lacking))
        )
        X = storage_of(self.X).standard() + places @ sparse.csc_array(changes)
        return replace(self, X=X, raw_loss=self.loss, calibration=None)

    def blocks_holding(self, columns: Array) -> Array:
        return self.problem.blocks.sums(np.isin(self.standardized.source, columns).astype(int)) > 0
