"""Fan and Li's Newton-Raphson algorithm with a local quadratic approximation (LQA) of the penalty."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.rough import Rough, has_rough_form
from penreg.solvers.base import NEARLY_RIDGE, PenalizedSolver, SolverSettings, has_one_minimum
from penreg.solvers.lqa.batch import Batch, Start, solve_active, solve_roughly
from penreg.solvers.lqa.finish import finish
from penreg.solvers.lqa.interpolation import Interpolated
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions

LinearSolve = Callable[[Array, Array, Array, Array], tuple[Array, Array]]

# The plain steps choose the local minimum; more of them only creep towards it.
_PLAIN_STEPS = 4
_BOLD_STEPS, _THINNING_STEPS = 12, 40  # for more columns than rows
_TALL, _FEW_FITS = 10_000, 16  # from so many rows and fits, the passes over the rows are most of the work
_ROUGH_STEPS = 30  # at the most, in single precision
_AT_REST = 1e-3  # of the target; a start within it is untouched by the penalty, not merely at a tiny lambda
_VERY_CLOSE_TO_ZERO = 1e-8  # of its first size; Sigma would be unbounded, and `finish` can let it back


def lqa_update(
    hessian: Array, gradient: Array, beta: Array, Sigma: Array, kept: Array, solve: LinearSolve
) -> Array:
    """Equation (3.6) divided through by n, over the `kept` coefficients; a row for each fit.

    beta_1 = beta_0 - (H + Sigma)^-1 (gradient + U),  U = Sigma beta_0,  Sigma = diag(p'(|beta_0|) / |beta_0|)
    """
    U = Sigma * beta
    step, _ = solve(hessian, Sigma, gradient + U, kept)
    return beta - step


def plain_steps(batch: Batch, steps: int, exact: bool = True, target: float = -1.0) -> None:
    """Take damped steps (3.6). A coefficient that comes very close to zero is set to zero.

    Unless `exact`, a costly Hessian is not rebuilt and a large system is solved only roughly. A fit that is
    within `target` of stationary stays where it is.
    """
    penalty_term, blocks = batch.penalty_term, batch.penalty_term.blocks
    moving = np.flatnonzero(batch.violations().max(axis=1, initial=0.0) > target)
    block_lams, hessian = batch.block_lams[moving], batch.start.hessian
    unpenalized = (block_lams == 0) & ~penalty_term.fixed_at_zero
    negligible = _VERY_CLOSE_TO_ZERO * batch.sizes[moving] * (penalty_term.slope_at_zero(block_lams) > 0)
    hessian = hessian[moving] if hessian.ndim == 3 else hessian
    solve = solve_active if exact else solve_roughly
    for step in range(steps if len(moving) else 0):
        coefs, sizes = batch.coefs[moving], batch.sizes[moving]
        kept = blocks.spread((nonzero := sizes > 0) | unpenalized)
        if step and (exact or batch.smooth.hessians_are_cheap):
            hessian = batch.smooth.of(moving).hessians(coefs, kept)
        Sigma = blocks.spread(np.where(nonzero, batch.penalty_gradient[moving], 0.0) / (sizes + ~nonzero))
        if (bounds := penalty_term.bounds) is not None:
            kept = kept & ~bounds.stops(coefs, batch.gradients[moving] + Sigma * coefs)
        trial = lqa_update(hessian, batch.gradients[moving], coefs, Sigma, kept, solve)
        fits, least = moving, negligible
        for _ in range(30):
            trial[blocks.spread(blocks.norms(trial) < least)] = 0.0
            stuck = ~batch.move(fits, trial if bounds is None else bounds.clip(trial))
            if not stuck.any():
                break
            fits, least = fits[stuck], least[stuck]
            trial = (trial[stuck] + batch.coefs[fits]) / 2
        batch.steps[moving] += 1


def lqa(batch: Batch, target: float, maxiter: int) -> None:
    """Take every fit to a stationary point."""
    plain_steps(batch, _PLAIN_STEPS, exact=False)
    finish(batch, target, maxiter)


def _thin_out(batch: Batch, target: float, rows: int) -> None:
    """More plain steps, if a fit still has many coefficients, which the finish would drop one by one."""
    finish(batch, target, _BOLD_STEPS)
    is_open = batch.violations().max(axis=1) > target
    if (np.count_nonzero(batch.coefs[is_open], axis=1) > rows / 2).any():
        plain_steps(batch, _THINNING_STEPS, exact=False, target=target)


class LQA(PenalizedSolver):
    """Every lambda starts from the unpenalized fit."""

    label = "LQA"

    @cached_property
    def start(self) -> Start:
        return Start(self.problem.smooth, self.problem.start.coef)

    def _rough(self) -> tuple[Rough | None, float]:
        """A quicker objective for the first steps, and the least violation that it can tell."""
        problem = self.problem
        if has_rough_form(problem.objective) and problem.null.value > 0:
            rough = Rough(problem.objective)
            rough.allow_for_cancelling(problem.null)
            noise = rough.noise_at(problem.start, self.start.hessian, problem.gradient_scale)
            if noise < np.inf:
                return rough, noise
        return None, 0.0

    def _batch(self, lams: Array, start: Start) -> Batch:
        return Batch(start, self.penalty_term, self.penalty_term.block_lams(lams), self.problem.null.value)

    @property
    def aim(self) -> float:
        """Below the target where the fits are reported, or where one more step costs next to nothing."""
        return self.target * (0.1 if self.problem.is_final or self.problem.likelihood.quadratic else 1.0)

    def solve(self, batch: Batch, target: float, rough: Rough | None = None, noise: float = 0.0) -> None:
        """`lqa`, with the savings that this problem allows."""
        problem, batch.smooth = self.problem, rough or batch.smooth
        self._first_steps(batch, _AT_REST * target)
        if rough is not None:
            finish(batch, max(target, noise), min(_ROUGH_STEPS, self.maxiter // 2), checks_last_step=False)
            if problem.is_final or batch.violations().max() > target or noise > target:
                batch.evaluate_on(batch.start.smooth)
        if problem.can_interpolate and self.selects and self.maxiter > 2 * _THINNING_STEPS:
            _thin_out(batch, target, problem.n)
        finish(batch, target, self.maxiter, checks_last_step=problem.is_final or problem.likelihood.quadratic)

    def _first_steps(self, batch: Batch, target: float) -> None:
        problem, likelihood, smooth = self.problem, self.problem.likelihood, batch.smooth
        is_tall = problem.n >= _TALL and likelihood.is_plainly_convex and not likelihood.quadratic
        if has_one_minimum(self.needs, problem):
            plain_steps(batch, 1, exact=False, target=target)
        elif is_tall and len(batch.coefs) > _FEW_FITS:
            batch.smooth = Interpolated(batch.start, smooth)
            plain_steps(batch, _PLAIN_STEPS, exact=False, target=target)
            batch.evaluate_on(smooth)
        else:
            plain_steps(batch, _PLAIN_STEPS, exact=False, target=target)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        null, target, rough = self.problem.null, self.aim, self._rough()
        for some in self._batches(lams):
            self.solve(batch := self._batch(some, self.start), target, *rough)
            # At the lambda where the first coefficient enters, rounding must not select it.
            is_null = np.abs(batch.values + batch.penalties.sum(axis=1) - null.value) <= 1e-10 * null.value
            part = batch.solutions(some)
            if is_null.any():
                worst = self.penalty_term.worst_violation(null.coef, null.gradient, batch.block_lams[is_null])
                rows = np.flatnonzero(is_null)[worst <= target]
                part.coefs[rows], part.violations[rows] = null.coef, worst[worst <= target]
            yield part

    def _polished(self, found: Solutions, target: float) -> Solutions:
        start = Start(self.problem.smooth, found.coef(0, self.problem.p))
        finish(batch := self._batch(found.lams, start), target, 8)
        return batch.solutions(found.lams)

    def top_lam(self) -> float:
        top, needs = super().top_lam(), self.needs
        if not self.selects:
            return needs.empty_margin * top
        # From the unpenalized fit, a concave penalty may hold on to coefficients above this lambda.
        is_convex = (needs.convex and self.problem.likelihood.convex) or needs.sparse_share < NEARLY_RIDGE
        if needs.table is not None and (is_convex or self._is_empty(np.array([top]))[0]):
            return top
        return self._searched_top(top)


class KStep(LQA):
    """The k-step estimator: `maxiter` plain steps (3.6), and no more."""

    is_k_step, ends_at_a_minimum = True, False

    def __init__(self, problem: Problem, settings: SolverSettings) -> None:
        super().__init__(problem, settings)
        self.label = f"LQA, {self.maxiter} steps"

    def parts(self, lams: Array) -> Iterator[Solutions]:
        for some in self._batches(lams):
            plain_steps(batch := self._batch(some, self.start), self.maxiter)
            yield batch.solutions(some)

    def _polished(self, found: Solutions, target: float) -> Solutions:
        return found

    def top_lam(self) -> float:
        return LQA(self.problem, SolverSettings(self.penalty, "lqa", None, self.tol)).top_lam()
