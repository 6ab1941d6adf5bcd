"""What every solver offers, and what those with a penalty share on their way down a grid of lambdas."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from penreg._progress import Progress
from penreg._runs import runs
from penreg._typing import Array
from penreg.objective.penalty_term import PenaltyTerm
from penreg.penalties import Penalty
from penreg.penalties.base import Needs
from penreg.penalties.bounds import Bounds
from penreg.solvers import linalg
from penreg.solvers.class_levels import at_middle_levels
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions, join, saturation

DEFAULT_TOL = 1e-6  # coefficients are then right to more digits than any table shows
_LONGEST_K_STEP = 20  # a larger maxiter is meant as a cap on the work, not as a number of steps
NEARLY_RIDGE = 1e-3  # below this sparse share the lasso's top is out of reach; glmnet's limit too
_BATCH_CELLS, _SLOW_HESSIAN = 2**21, 1e8


@dataclass(frozen=True)
class SolverSettings:
    """Everything about a penalized fit except the data and lambda."""

    penalty: Penalty
    method: str
    maxiter: int | None = None
    tol: float = DEFAULT_TOL
    on_likelihood_scale: bool = False

    @property
    def is_k_step(self) -> bool:
        return self.method == "lqa" and self.maxiter is not None and self.maxiter <= _LONGEST_K_STEP


def has_one_minimum(needs: Needs, problem: Problem) -> bool:
    """If so, it does not matter how a solver gets there."""
    is_convex = needs.convex and problem.likelihood.is_plainly_convex
    return is_convex and problem.is_checked_for_rank and not problem.aliased


class Solver(ABC):
    """One value of `res.method`, on one problem. By itself it gives the ordinary fit."""

    problem: Problem
    method: str
    label: str  # for the summary
    penalty: Penalty | None = None
    tol = DEFAULT_TOL
    is_k_step = False
    selects = True  # whether coefficients are dropped by design

    @abstractmethod
    def on(self, problem: Problem) -> Self:
        """The same solver for another problem."""

    @property
    def target(self) -> float:
        return self.tol * self.problem.gradient_scale

    def at(self, lam: float, path: Solutions | None = None) -> Solutions:
        problem = self.problem
        if len(problem.usable) > problem.net_n:
            raise ValueError(
                f"lam=0 asks for the ordinary fit, which {problem.rows_in_words} cannot give for "
                f"{len(problem.usable)} columns. Use a positive lambda."
            )
        fit = problem.unpenalized
        worst = problem.violation(fit, problem.usable)
        coefs, values, violations, steps = (np.array([x]) for x in (fit.coef, fit.value, worst, fit.steps))
        return Solutions(np.zeros(1), np.arange(problem.p), coefs, values, violations, steps)

    def failures(self, solutions: Solutions) -> Array:
        """Which fits did not converge, although they were meant to."""
        return (solutions.violations > self.target) & (not self.is_k_step)

    def sigma(self, lams: Array, coefs: Array) -> Array:
        """The diagonal of Sigma in the sandwich and in edf; a row for each fit."""
        return np.zeros_like(coefs)

    def diverging(self, lam: float, coef: Array) -> Array:
        """The columns that have no finite estimate; only those that the penalty lets go can."""
        if not self.problem.likelihood.can_separate:
            return np.zeros(0, dtype=int)
        return self.problem.diverging(coef, np.flatnonzero(self.sigma(np.array([lam]), coef[None])[0] == 0))

    def edf(self, solutions: Solutions) -> Array:
        """tr{(H + Sigma)^-1 H} over the coefficients of each fit that are neither 0 nor at a bound."""
        problem, edf = self.problem, np.zeros(len(solutions.lams))
        step = max(1, 2**17 // problem.p)
        for some in runs(len(edf), step):
            coefs = solutions.coef(some, problem.p)
            edf[some] = self._edf(coefs, self.sigma(solutions.lams[some], coefs))
        return edf

    def _edf(self, coefs: Array, sigmas: Array) -> Array:
        objective, is_estimated = self.problem.objective.plain, self.problem.is_estimated(coefs)
        edf, narrow = self.problem.parameters(coefs).astype(float), {}
        for fit in np.flatnonzero((is_estimated & (sigmas != 0)).any(axis=1)):
            if objective.is_wide(len(active := np.flatnonzero(is_estimated[fit]))):
                root = objective.hessian_root(coefs[fit], active)
                edf[fit] = np.vdot(linalg.wide_solve(root, sigmas[fit, active], root), root)
            else:
                narrow[fit] = coefs[fit], active
        for (fit, (_, active)), system in zip(narrow.items(), objective.true_hessians(narrow.values())):
            system.flat[:: len(active) + 1] += (sigma := sigmas[fit, active])
            edf[fit] = len(active) - linalg.inverse_diagonal(system) @ sigma
        return edf


class PenalizedSolver(Solver):
    """A subclass defines `parts`."""

    penalty: Penalty
    ends_at_a_minimum = True  # False if the fit is defined by its steps, each of which must then be exact
    _default_maxiter = 2000, 500  # for least squares, and otherwise; a fit that converges needs far fewer

    def __init__(self, problem: Problem, settings: SolverSettings) -> None:
        self.problem, self.settings, self.needs = problem, settings, settings.penalty._needs()
        self.penalty, self.method, self.tol = settings.penalty, settings.method, settings.tol
        self.maxiter = settings.maxiter or self._default_maxiter[not problem.likelihood.quadratic]
        self.selects = self.needs.selects

    def on(self, problem: Problem) -> Self:
        return type(self)(problem, self.settings)

    @abstractmethod
    def parts(self, lams: Array) -> Iterator[Solutions]:
        """The solutions at these positive lambdas, a few at a time."""

    @cached_property
    def penalty_term(self) -> PenaltyTerm:
        problem, likelihood = self.problem, self.problem.likelihood
        weights, fixed_at_zero = problem.penalty_weights, problem.fixed_at_zero
        bounds, multiplier = problem.bounds, 1.0
        if self.needs.first_fit_weights:
            first = problem.blocks.norms(problem.start.coef)
            fixed_at_zero = fixed_at_zero | ((first == 0) & (weights > 0))
            weights = weights * self.needs.first_fit_weights(np.where(first > 0, first, 1.0))
            if self.needs.keeps_signs:
                bounds = Bounds.of_signs(
                    np.sign(problem.start.coef) * problem.blocks.spread(weights > 0)
                ).within(bounds)
        if self.settings.on_likelihood_scale:
            multiplier = likelihood.likelihood_scale(problem.start.value) * (
                likelihood.nobs / likelihood.total
            )
        return PenaltyTerm(self.penalty, problem.blocks, weights, fixed_at_zero, bounds, multiplier)

    def sigma(self, lams: Array, coefs: Array) -> Array:
        return self.penalty_term.sigma(coefs, self.penalty_term.block_lams(lams))

    def _settled(self, search: Callable[[], Solutions], is_final: bool = False) -> Solutions:
        if not self.ends_at_a_minimum:
            return search()
        return self.problem.objective.settled(
            search, lambda found: found.coef(slice(None), self.problem.p),
            route_matters=not (self.needs.convex and self.problem.likelihood.convex), is_final=is_final,
        )  # fmt: skip

    def path(self, lams: Array) -> Solutions:
        """The solutions at the decreasing `lams`, up to where the fit saturates."""
        return self._settled(partial(self._path, lams))

    def _path(self, lams: Array) -> Solutions:
        parts = []
        with Progress(len(lams), "path") as progress:
            for part in self.stretches(lams):
                progress.advance(len(part.lams))
                parts.append(part)
        return replace(join(parts), stop_reason=part.stop_reason, diverging=part.diverging)

    def stretches(self, lams: Array) -> Iterator[Solutions]:
        """The same path a few fits at a time; the last stretch says why it ends."""
        problem, has_selected = self.problem, False
        for part in self._with_ordinary_fit(lams):
            found = saturation(problem, part, self.selects)
            row = len(part.lams) if found is None else found[0]
            has_selected = has_selected or bool((part.sizes(problem)[:row] > len(problem.free)).any())
            if found is None:
                yield part
                continue
            if problem.is_final:
                part = replace(part, diverging=self.diverging(part.lams[row], part.coef(row, problem.p)))
            part = replace(part, stop_reason=f"at lambda {part.lams[row]:.4g} {found[1]}")
            yield part.rows(slice(row if has_selected else row + 1))  # else it would show nothing at all
            return

    def _with_ordinary_fit(self, lams: Array) -> Iterator[Solutions]:
        if lams[0] > 0:
            for part in self.parts(lams[lams > 0]):
                yield at_middle_levels(part, self.problem, self.penalty_term)
        if lams[-1] == 0:
            yield self.at(0.0)

    def at(self, lam: float, path: Solutions | None = None) -> Solutions:
        """The fit at one lambda, taken from `path` if it is there, and as exact as the method allows."""
        if lam == 0:
            return super().at(lam)
        if path is not None and lam in path.lams:
            row = int(np.argmax(path.lams == lam))
            found = path.rows(slice(row, row + 1))
        else:
            found = self._settled(partial(self._alone, lam, path))
        return self._settled(partial(self._finished, found), is_final=True)

    def _finished(self, found: Solutions) -> Solutions:
        if 1e-4 * self.target < found.violations[0] <= self.target:
            polished = self._polished(found, 1e-4 * self.target)
            if polished.violations[0] < found.violations[0]:
                found = replace(polished, steps=found.steps)
        return at_middle_levels(found, self.problem, self.penalty_term)

    def _alone(self, lam: float, path: Solutions | None) -> Solutions:
        return next(self.parts(np.array([lam])))

    def _polished(self, found: Solutions, target: float) -> Solutions:
        return found

    def _batches(self, lams: Array) -> Iterator[Array]:
        problem = self.problem
        step = max(1, _BATCH_CELLS // problem.p**2)
        if problem.n * problem.p**2 > _SLOW_HESSIAN and not problem.likelihood.quadratic:
            step = min(step, 50)  # so that the progress bar moves
        if problem.likelihood.has_events and not problem.has_ordinary_fit:
            step = min(step, 10)  # the path will end early
        return (lams[some] for some in runs(len(lams), step))

    # What the default grid asks.

    def own_grid(self, length: int) -> Array | None:
        """For a solver whose lambda is not on the gradient's scale."""
        return None

    def stiff_lams(self) -> Array:
        """For each penalized block, the lambda at which a ridge is as stiff as the data."""
        problem, term = self.problem, self.penalty_term
        squares = problem.blocks.sums(problem.objective.column_squares()) / problem.blocks.widths
        crowding = max(1.0, problem.n_predictors / max(problem.likelihood.net_nobs, 1e-300))
        return (
            problem.null_curvature * crowding * squares[term.penalized] / term.penalty_weights[term.penalized]
        )

    def top_lam(self) -> float:
        """The least lambda at which the empty model is stationary; for a ridge, one where it nearly is."""
        term, share = self.penalty_term, self.needs.sparse_share
        pull = term.pull(self.problem.null.gradient)[term.penalized]
        top = float((pull / term.penalty_weights[term.penalized]).max(initial=0))
        if share < NEARLY_RIDGE and term.penalized.any():
            ridge_top = max(1 / NEARLY_RIDGE * self.stiff_lams().max(), (1 / NEARLY_RIDGE) ** 2 * top * share)
            return min(top / share if share else np.inf, ridge_top)
        return top / share * (1 + 1e-12) if top else 0.0

    def _is_empty(self, lams: Array) -> Array:
        return join(list(self.parts(lams))).sizes(self.problem) == len(self.problem.free)

    def _searched_top(self, guess: float) -> float:
        """The lambda, within 1%, from which on nothing is selected; `guess` if there is none."""
        lams = guess * 2.0 ** np.r_[5, 4, 3, 2, np.linspace(1, 0, 11), -1, -2]  # it is seldom twice the guess
        for _ in range(12):
            empty = self._is_empty(lams)
            if empty[0] and not empty.all():
                break
            lams = lams * (2.0**-7 if empty[0] else 2.0**7)
        else:
            return guess
        while lams[(edge := empty.argmin()) - 1] > 1.01 * lams[edge]:
            lams = np.geomspace(lams[edge - 1], lams[edge], 11)
            empty = np.concatenate([[True], self._is_empty(lams[1:-1]), [False]])
        return float(lams[edge - 1])
