"""The ways to fit a penalty to a problem over a grid of lambdas, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.penalties import Lasso, Lq, Penalty
from penreg.penalties.adaptive import Reweighted
from penreg.penalties.piecewise import PiecewiseQuadratic
from penreg.solvers import linalg
from penreg.solvers.active_set import finish
from penreg.solvers.batch import Batch
from penreg.solvers.lqa import k_step, lqa
from penreg.solvers.problem import Problem
from penreg.solvers.shrinkage import Shrinkage
from penreg.solvers.solutions import Solutions, join, saturation
from penreg.solvers.surface import DataSurface, QuadraticSurface, Surface, surface_of
from penreg.tuning import grid

LONGEST_K_STEP = 20
_BATCH_CELLS = 2**21


class Method(ABC):
    default_maxiter = 2000

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        maxiter: int | None,
        tol: float,
        on_likelihood_scale: bool = False,
    ) -> None:
        self.problem, self.penalty, self.tol = problem, penalty, tol
        self.maxiter = self.default_maxiter if maxiter is None else maxiter
        self.on_likelihood_scale = on_likelihood_scale

    @property
    def selects(self) -> bool:
        """Whether coefficients are dropped by design."""
        if isinstance(self.penalty, Lq):
            return self.penalty.q <= 1
        return bool(self.penalty.derivative(np.zeros(1), 1.0)[0] > 0)

    @cached_property
    def shrinkage(self) -> Shrinkage:
        problem, penalty = self.problem, self.penalty
        factors, held, signs = problem.factors, problem.held, None
        if isinstance(penalty, Reweighted):
            first = problem.blocks.norms(problem.start.coef)
            held = held | ((first == 0) & (factors > 0))
            factors = factors * penalty._weights(np.where(first > 0, first, 1.0))
            if penalty._keeps_signs:
                signs = np.sign(problem.start.coef) * (factors > 0)
        dispersion = problem.loss.likelihood_scale(problem.start.value) if self.on_likelihood_scale else 1.0
        if self.on_likelihood_scale:
            dispersion *= problem.loss.nobs / problem.loss.total
        return Shrinkage(penalty, problem.blocks, factors, held, signs, dispersion)

    @property
    def target(self) -> float:
        return self.tol * self.problem.gradient_scale

    def default_lams(self) -> Array:
        if grid.has_nothing_to_select(self.problem, self.shrinkage):
            return np.ones(1)
        top = self._top()
        return np.geomspace(top, grid.bottom(self.problem, self.shrinkage, top), grid.GRID_LENGTH)

    def _top(self) -> float:
        return grid.stationary_top(self.problem, self.shrinkage)

    def _is_empty(self, lams: Array) -> Array:
        return join(list(self.parts(lams))).sizes(self.problem) == len(self.problem.free)

    @abstractmethod
    def parts(self, lams: Array) -> Iterator[Solutions]:
        """The solutions at these positive lambdas, a few at a time."""

    def _with_ordinary_fit(self, lams: Array) -> Iterator[Solutions]:
        if lams[0] > 0:
            yield from self.parts(lams[lams > 0])
        if lams[-1] == 0:
            yield ordinary_fit(self.problem)

    def path(self, lams: Array) -> Solutions:
        """The solutions at the decreasing `lams`, up to where the fit saturates."""
        problem, parts = self.problem, []
        with Progress(len(lams), "path") as progress:
            for part in self._with_ordinary_fit(lams):
                progress.advance(len(part.lams))
                found = saturation(problem, part, self.selects)
                if found is None:
                    parts.append(part)
                    continue
                row, why = found
                parts.append(part.rows(slice(row)))
                if not (join(parts).sizes(problem) > len(problem.free)).any():
                    parts.append(part.rows(slice(row, row + 1)))  # else the path would show nothing at all
                diverging = self.diverging(part.lams[row], part.coef(row, problem.X.p))
                return replace(
                    join(parts), stop_reason=f"at lambda {part.lams[row]:.4g} {why}", diverging=diverging
                )
        return join(parts)

    def at(self, lam: float, path: Solutions | None = None) -> Solutions:
        """The fit at one lambda, taken from `path` if it is there, and as exact as the method allows."""
        if lam == 0:
            return ordinary_fit(self.problem)
        if path is not None and lam in path.lams:
            row = int(np.argmax(path.lams == lam))
            found = path.rows(slice(row, row + 1))
        else:
            found = self._alone(lam, path)
        nearly = 1e-4 * self.target < found.violations[0] <= self.target
        return self._polished(found) if nearly else found

    def _alone(self, lam: float, path: Solutions | None) -> Solutions:
        return next(self.parts(np.array([lam])))

    def _polished(self, found: Solutions) -> Solutions:
        return found

    def sigma(self, lams: Array, coefs: Array) -> Array:
        """The diagonal of Sigma in the sandwich and in edf; a row for each fit."""
        return self.shrinkage.sigma(coefs, self.shrinkage.levels(lams))

    def diverging(self, lam: float, coef: Array) -> Array:
        """The columns that have no finite estimate; only those that the penalty lets go can."""
        if self.problem.loss.shifts_with_eta:
            return np.zeros(0, dtype=int)
        unshrunk = (self.sigma(np.array([lam]), coef[None])[0] == 0) & (coef != 0)
        return self.problem.diverging(coef, np.flatnonzero(unshrunk))

    def edf(self, solutions: Solutions) -> Array:
        """tr{(H + Sigma)^-1 H} over the nonzero coefficients of each fit."""
        problem, edf = self.problem, np.zeros(len(solutions.lams))
        step = max(1, 2**17 // problem.X.p)
        for first in range(0, len(edf), step):
            part = solutions.rows(slice(first, first + step))
            coefs = np.zeros((len(part.lams), problem.X.p))
            coefs[:, part.columns] = part.coefs
            sigmas = self.sigma(part.lams, coefs)
            for row, (coef, sigma, active) in enumerate(zip(coefs, sigmas, problem.is_active(coefs)), first):
                edf[row] = _edf(problem, coef, sigma, active.nonzero()[0])
        return edf

    def _batches(self, lams: Array) -> Iterator[Array]:
        X = self.problem.X
        work = X.p**2 * (1 if self.problem.loss.quadratic else max(1, X.n // 2000))
        step = max(1, _BATCH_CELLS // work)
        if self.problem.loss.events() is not None and not self.problem.has_ordinary_fit:
            step = min(step, 10)  # the path will end early
        return (lams[first : first + step] for first in range(0, len(lams), step))

    def _from_batch(self, lams: Array, batch: Batch) -> Solutions:
        worst = batch.violations().max(axis=1, initial=0.0)
        return Solutions(lams, np.arange(self.problem.X.p), batch.coefs, batch.values, worst, batch.steps)


def _edf(problem: Problem, coef: Array, sigma: Array, active: Array) -> float:
    sigma = sigma[active]
    if not sigma.any():
        return len(active)
    eta = problem.null.eta if problem.loss.quadratic else problem.X.times(coef)
    if len(active) <= 2 * problem.X.n:
        system = problem.hessian(eta, active)
        system.flat[:: len(active) + 1] += sigma
        return len(active) - float(linalg.inverse_diagonal(system) @ sigma)
    root = problem.loss.hessian_root(problem.X.dense(active), eta)
    return float(np.vdot(linalg.wide_solve(root, sigma, root), root))


def ordinary_fit(problem: Problem) -> Solutions:
    if len(problem.usable) > problem.X.n:
        raise ValueError(
            f"lam=0 asks for the ordinary fit, which {problem.X.n} rows cannot give for "
            f"{len(problem.usable)} columns. Use a positive lambda."
        )
    fit = problem.unpenalized
    worst = np.abs(fit.gradient[problem.usable]).max(initial=0.0)
    coefs, values, violations, steps = (np.array([item]) for item in (fit.coef, fit.value, worst, fit.steps))
    return Solutions(np.zeros(1), np.arange(problem.X.p), coefs, values, violations, steps)


class LQA(Method):
    """Every lambda starts from the unpenalized fit."""

    @cached_property
    def surface(self) -> Surface:
        return surface_of(self.problem)

    def _top(self) -> float:
        top = super()._top()
        if not self.selects:
            return top if isinstance(self.penalty, PiecewiseQuadratic) else 1e3 * top
        if self.penalty._is_built_in() and isinstance(self.penalty, PiecewiseQuadratic):
            # From the unpenalized fit, a concave penalty may hold on to coefficients above this lambda.
            convex = self.penalty._convex and self.problem.loss.convex
            if convex or self.penalty.l1_ratio < 1e-3 or self._is_empty(np.array([top]))[0]:
                return top
        return grid.searched_top(self._is_empty, top)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem, null = self.problem, self.problem.null
        for some in self._batches(lams):
            levels = self.shrinkage.levels(some)
            batch = lqa(
                self.surface, self.shrinkage, levels, problem.start.coef, 0.1 * self.target, self.maxiter
            )
            # At the lambda where the first coefficient enters, rounding must not select it.
            is_null = np.abs(batch.values + batch.penalties.sum(axis=1) - null.value) <= 1e-10 * null.value
            part = self._from_batch(some, batch)
            if is_null.any():
                worst = self.shrinkage.worst_violation(null.coef, null.gradient, levels[is_null])
                rows = np.flatnonzero(is_null)[worst <= 0.1 * self.target]
                part.coefs[rows], part.violations[rows] = null.coef, worst[worst <= 0.1 * self.target]
            yield part

    def _polished(self, found: Solutions) -> Solutions:
        coef = found.coef(0, self.problem.X.p)
        batch = Batch(self.surface, self.shrinkage, self.shrinkage.levels(found.lams), coef)
        finish(batch, 1e-4 * self.target, 8)
        polished = replace(self._from_batch(found.lams, batch), steps=found.steps)
        return polished if polished.violations[0] < found.violations[0] else found


class KStep(LQA):
    """`maxiter` plain steps (3.6), and no more."""

    def _top(self) -> float:
        return LQA(self.problem, self.penalty, None, self.tol)._top()

    def parts(self, lams: Array) -> Iterator[Solutions]:
        for some in self._batches(lams):
            levels, start = self.shrinkage.levels(some), self.problem.start.coef
            yield self._from_batch(some, k_step(self.surface, self.shrinkage, levels, start, self.maxiter))

    def _polished(self, found: Solutions) -> Solutions:
        return found


class OneStep(Method):
    """Zou and Li's estimator, (2.3) of Kanba and Naito: with b0 the unpenalized fit, it minimizes

    (b - b0)' H(b0) (b - b0) / 2 + sum_j p'(|b0_j|) |b_j|.
    """

    selects = True

    @cached_property
    def surface(self) -> Surface:
        problem, start = self.problem, self.problem.start
        if problem.loss.quadratic:
            return surface_of(problem)
        return QuadraticSurface(problem.loss.hessian(problem.X, start.eta), start)

    def _lasso_levels(self, lams: Array) -> Array:
        levels = self.shrinkage.levels(lams)
        first = np.broadcast_to(self.problem.blocks.norms(self.problem.start.coef), levels.shape)
        return np.minimum(self.shrinkage.terms(first, levels)[1], 1e100)

    @cached_property
    def _lasso(self) -> Shrinkage:
        return replace(self.shrinkage, penalty=Lasso(), multiplier=1.0)

    def _top(self) -> float:
        return grid.searched_top(self._is_empty, super()._top())

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem = self.problem
        for some in self._batches(lams):
            levels = self._lasso_levels(some)
            batch = lqa(
                self.surface, self._lasso, levels, problem.start.coef, 0.01 * self.target, self.maxiter
            )
            part = self._from_batch(some, batch)
            yield (
                part
                if problem.loss.quadratic
                else replace(part, values=DataSurface(problem).evaluate(part.coefs)[0])
            )

    def sigma(self, lams: Array, coefs: Array) -> Array:
        return self._lasso.sigma(coefs, self._lasso_levels(lams))


class CoordinateDescent(Method):
    """Walks down from the empty model, each lambda starting from the one before."""

    default_maxiter = 10_000
    _LEAD_IN_RATIO = 0.95

    def _walk(self, lams: Array, start: Array, target: float, maxiter: int) -> Iterator[Solutions]:
        from penreg.solvers.cd import walk

        problem = self.problem
        if self.selects or problem.X.is_sparse or len(problem.usable) <= 2 * problem.X.n:
            yield from walk(problem, self.shrinkage, lams, start, target, maxiter)
            return
        rotated, restore = self._row_space
        method = CoordinateDescent(rotated, self.penalty, maxiter, self.tol, self.on_likelihood_scale)
        for part in walk(rotated, method.shrinkage, lams, rotated.null.coef, 0.1 * target, maxiter):
            coefs = np.zeros((len(part.lams), rotated.X.p))
            coefs[:, part.columns] = part.coefs
            coefs = restore(coefs)
            gradients = DataSurface(problem).evaluate(coefs)[1]
            worst = self.shrinkage.worst_violation(coefs, gradients, self.shrinkage.levels(part.lams))
            yield replace(part, columns=np.arange(problem.X.p), coefs=coefs, violations=worst)

    @cached_property
    def _row_space(self) -> tuple:
        return self.problem.in_row_space(self.problem.blocks.spread(self.problem.factors))

    def _lead_in(self, lam: float) -> Array:
        """The lambdas to pass on the way to `lam`; they decide which local minimum is found."""
        top = self._top() if self.selects else 0.0
        count = int(np.log(lam / top) / np.log(self._LEAD_IN_RATIO)) if top > lam else 0
        return np.geomspace(top, lam, min(count, grid.GRID_LENGTH), endpoint=False) if count else np.zeros(0)

    def _reach(self, lams: Array, start: Array) -> Array:
        """The last fit before saturation on the way through `lams`."""
        for part in self._walk(lams, start, self.target, self.maxiter) if len(lams) else ():
            found = saturation(self.problem, part, self.selects)
            start = part.coef(-1 if found is None else found[0], self.problem.X.p)
            if found is not None:
                break
        return start

    def parts(self, lams: Array) -> Iterator[Solutions]:
        start = self._reach(self._lead_in(lams[0]), self.problem.null.coef)
        return self._walk(lams, start, 0.9 * self.target, self.maxiter)

    def _alone(self, lam: float, path: Solutions | None) -> Solutions:
        if path is None or not path.lams[0] > lam > path.lams[-1]:
            return super()._alone(lam, path)
        start = path.coef(int(np.argmin(path.lams > lam)) - 1, self.problem.X.p)
        return next(self._walk(np.array([lam]), start, 0.9 * self.target, self.maxiter))

    def _polished(self, found: Solutions) -> Solutions:
        polished = next(self._walk(found.lams, found.coef(0, self.problem.X.p), 1e-4 * self.target, 50))
        return replace(polished, steps=found.steps) if polished.violations[0] < found.violations[0] else found
