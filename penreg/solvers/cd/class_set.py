"""Coordinate descent over the rows of a multinomial model, whose Hessian has K^2 blocks of columns."""

import numpy as np
from scipy import sparse

from penreg._typing import Array
from penreg.objective.classes import ClassObjective
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers.cd import kernels
from penreg.solvers.cd.row_set import extrapolate
from penreg.solvers.cd.working_set import WorkingSet
from penreg.solvers.problem import Problem

_MOST_EXTRAPOLATIONS, _HISTORY, _REDUCTION = 50, 6, 1e-2
_FIRST_DAMPING = 0.01  # the share of equal probabilities in a stiffened model


class ClassRowSet(WorkingSet):
    """The model is each row's probabilities.

    The kernel works on uncentred columns, so that sparse ones stay so, and the intercepts make up for it.
    """

    objective: ClassObjective
    longest_span = 8
    _stiffness, _evenness = 1.0, 0.0

    def __init__(self, problem: Problem, penalty_term: PenaltyTerm, chosen: Array) -> None:
        super().__init__(problem, penalty_term, chosen)
        X, self._intercept = self.objective.X.by_columns(), problem.intercept[self.columns]
        self._centre = np.zeros(X.p)
        if X.is_sparse:
            gain = np.ones(X.p) if X.centre is None else X.gain
            self._centre = self._centre if X.centre is None else X.centre * gain
            self._X = sparse.csc_array(X.values @ sparse.diags_array(gain), dtype=np.float32).T
            self._X.sum_duplicates()  # else squaring it would reorder the entries under the copied indices
            self._stored = self._X.data, self._X.indices.astype(np.int64), self._X.indptr.astype(np.int64)
        else:
            self._X = np.array(X.dense().T, np.float32, order="C")
            self._stored = self._X.ravel(), np.zeros(0, np.int64), np.arange(X.p + 1) * X.n
        self._squares = self._X**2
        self._earlier: list[tuple[float, Array]] = []  # the last two lambdas, with all their coefficients

    def follow(self, previous: WorkingSet) -> None:
        self._earlier = previous._earlier if isinstance(previous, ClassRowSet) else []

    def _renew(self) -> None:
        self._stiffness, self._evenness = 1.0, 1e-12
        self._set_model()

    def _stiffen(self, refused: Array) -> None:
        self._stiffness, self._evenness = 2 * self._stiffness, min(_FIRST_DAMPING + 2 * self._evenness, 1.0)
        self._set_model()

    def _set_model(self) -> None:
        objective, layout = self.objective, self.objective.layout
        shares, weights = objective.probabilities(self.point), self._stiffness * objective.loss.weights
        shares, count = (1 - self._evenness) * shares + self._evenness / len(shares), len(layout.patterns)
        self._shares, self._weighted = shares.astype(np.float32), (shares * weights).astype(np.float32)
        if count == len(shares):
            diagonals = (self._squares @ (shares * weights * (1 - shares)).astype(np.float32).T).astype(float)
            self._own, tops = np.zeros((0, count, count)), diagonals[layout.column_of, layout.pattern_of]
        else:
            by_row = (objective.row_hessians(shares) * weights).reshape(count**2, -1)
            self._own = np.array(self._squares @ by_row.astype(np.float32).T, float, order="C").reshape(
                -1, count, count
            )
            tops = np.abs(self._own).sum(axis=2).max(axis=1)[layout.column_of] / count  # Gershgorin's bound
        self._curvatures = self.blocks.sums(tops)

    def _is_worth_renewing(self, progress: float) -> bool:
        return progress > 0.05

    def _solve_one(self, lam: float, target: float, maxiter: int) -> tuple[float, int]:
        """A convex path is smooth between the places where a block enters, so two fits foretell the next."""
        earlier = [(each, coef) for each, coef in self._earlier if each > lam][-2:]
        if len(earlier) == 2 and np.array_equal(earlier[1][1][self.columns], self.point.coef):
            (before, first), (last, second) = ((each, coef[self.columns]) for each, coef in earlier)
            guess = second + (second - first) * min((last - lam) / (before - last), 1.0)
            guess[self.blocks.spread(self.blocks.sums(guess * second) <= 0)] = 0.0
            self._try(guess, self._penalty(guess, lam) - self._penalty(second, lam))
        self._renew()
        found = super()._solve_one(lam, target, maxiter)
        if self.penalty_term.needs.convex:
            self._earlier = [*earlier[-1:], (lam, np.zeros(self.problem.p))]
            self._earlier[-1][1][self.columns] = self.point.coef
        return found

    def _penalty(self, coef: Array, lam: float) -> float:
        return float(self.penalty_term.terms(self.blocks.norms(coef), lam * self.penalty_weights)[0].sum())

    def _pushed(self, step: Array) -> tuple[Array, Array]:
        """The change in eta that the kernel sees in a step, and the model's change in its gradient."""
        layout = self.objective.layout
        change = (layout.patterns.T @ layout.by_pattern(step, self._X.shape[0])).astype(np.float32) @ self._X
        return change, self._weighted * (change - (self._shares * change).sum(axis=0))

    def _descend(self, lam: float, enough: float) -> Array:
        here, block_lams = self.point, lam * self.penalty_weights
        patterns, column_of, pattern_of = self.objective.layout
        level = patterns @ self.objective.eta_gradients([here])[0].sum(axis=1)
        gradient = here.gradient + self._centre[column_of] * level[pattern_of]
        coef, residual, history = (
            here.coef.copy(),
            np.zeros_like(self._shares),
            np.empty((_HISTORY, len(gradient))),
        )
        for _ in range(_MOST_EXTRAPOLATIONS):
            if kernels.sweep_classes(
                self.table, *self._stored, *self.objective.layout, self._shares, self._weighted, self._own,
                self._curvatures, gradient, residual, coef, self.blocks.starts,
                self.sparse_share * block_lams, self.ridge_share * block_lams, self.limits, enough, history,
            ):  # fmt: skip
                break
            guess = extrapolate(history)
            guess[self.blocks.spread(self.blocks.sums(guess * coef) <= 0)] = 0.0
            change, pushed = self._pushed(guess - coef)
            rise = gradient @ (guess - coef) + float(np.vdot(residual + pushed / 2, change))
            if rise + self._penalty(guess, lam) < self._penalty(coef, lam):
                coef, residual = guess, residual + pushed
        return coef

    def _propose(self, lam: float, target: float) -> tuple[float, Array, float]:
        here, layout = self.point, self.objective.layout
        worst = float(self.penalty_term.worst_violation(here.coef, here.gradient, lam * self.penalty_weights))
        if worst <= target:
            return worst, here.coef, 0.0
        coef = self._descend(lam, max(0.5 * target, _REDUCTION * worst))
        if self._centre.any():
            shifts = layout.by_pattern(coef - here.coef, len(self._centre)) @ self._centre
            shifts -= shifts[0] * (len(shifts) == len(self._shares))  # the first class has no intercept then
            coef += self._intercept * shifts[layout.pattern_of]
        return worst, coef, self._penalty(coef, lam) - self._penalty(here.coef, lam)
