"""What every way of fitting a penalty over a grid of lambdas shares."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.objective.penalty_term import PenaltyTerm
from penreg.penalties import Penalty
from penreg.solvers import linalg
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions, join, saturation
from penreg.tuning import grid

LONGEST_K_STEP = 20
_BATCH_CELLS = 2**21


class Solver(ABC):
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
    def default_maxiter(self) -> int:
        return 2000 if self.problem.loss.quadratic else 500

    @property
    def selects(self) -> bool:
        """Whether coefficients are dropped by design."""
        return self.penalty_term.needs.selects

    @cached_property
    def penalty_term(self) -> PenaltyTerm:
        problem, penalty, needs = self.problem, self.penalty, self.penalty._needs()
        penalty_weights, fixed_at_zero, signs = problem.penalty_weights, problem.fixed_at_zero, None
        if needs.first_fit_weights:
            first = problem.blocks.norms(problem.start.coef)
            fixed_at_zero = fixed_at_zero | ((first == 0) & (penalty_weights > 0))
            penalty_weights = penalty_weights * needs.first_fit_weights(np.where(first > 0, first, 1.0))
            if needs.keeps_signs:
                signs = np.sign(problem.start.coef) * (penalty_weights > 0)
        dispersion = problem.loss.likelihood_scale(problem.start.value) if self.on_likelihood_scale else 1.0
        if self.on_likelihood_scale:
            dispersion *= problem.loss.nobs / problem.loss.total
        return PenaltyTerm(penalty, problem.blocks, penalty_weights, fixed_at_zero, signs, dispersion)

    @property
    def target(self) -> float:
        return self.tol * self.problem.gradient_scale

    def default_lams(self) -> Array:
        if grid.has_nothing_to_select(self.problem, self.penalty_term):
            return np.ones(1)
        top = self._top()
        return np.geomspace(top, grid.bottom(self.problem, self.penalty_term, top), grid.GRID_LENGTH)

    def _top(self) -> float:
        return grid.stationary_top(self.problem, self.penalty_term)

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
        return self.penalty_term.sigma(coefs, self.penalty_term.block_lams(lams))

    def diverging(self, lam: float, coef: Array) -> Array:
        """The columns that have no finite estimate; only those that the penalty lets go can."""
        if not self.problem.loss.can_separate:
            return np.zeros(0, dtype=int)
        unshrunk = (self.sigma(np.array([lam]), coef[None])[0] == 0) & (coef != 0)
        return self.problem.diverging(coef, np.flatnonzero(unshrunk))

    def edf(self, solutions: Solutions) -> Array:
        """tr{(H + Sigma)^-1 H} over the nonzero coefficients of each fit."""
        problem, edf = self.problem, np.zeros(len(solutions.lams))
        step = max(1, 2**17 // problem.X.p)
        for first in range(0, len(edf), step):
            some = slice(first, first + step)
            coefs = solutions.coef(some, problem.X.p)
            sigmas = self.sigma(solutions.lams[some], coefs)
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


def _edf(problem: Problem, coef: Array, sigma: Array, active: Array) -> float:
    sigma = sigma[active]
    if not sigma.any():
        return len(active)
    eta = problem.null.eta if problem.loss.quadratic else problem.X.times(coef)
    if len(active) <= 2 * problem.X.n:
        plain = problem.loss.plain
        system = (
            problem.hessian(eta, active)
            if plain is problem.loss
            else plain.hessian(problem.X, eta, "true", active)
        )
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
