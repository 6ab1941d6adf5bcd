"""Penalized quantile regression: each lambda's fit is a sequence of exact convex ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Point
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers.base import NEARLY_RIDGE, PenalizedSolver, SolverSettings
from penreg.solvers.problem import Problem
from penreg.solvers.quantile.exact import EXACT, ExactFits
from penreg.solvers.quantile.program import ConvexPenalty
from penreg.solvers.solutions import Solutions

_LABELS = {
    "lqa": "exact, reweighted from the full fit",
    "cd": "exact, along the path from the empty fit",
    "onestep": "exact one-step estimator",
}
_LEAD_IN_RATIO, _CONVEX_LEAD_IN_RATIO, _LONGEST_LEAD_IN = 0.93, 0.5, 100
# A fold's fits are only scored. Residuals within this share of the scale may count as zero there, and the
# tangents stop once their slopes change by less than this share of lambda.
_PRECISION_IN_FOLDS, _SLOPES_IN_FOLDS = 0.03, 0.02
_TRACKS = (
    3  # from the ordinary fit, a lambda's first tangents resemble the last lambda's more than each other
)


@dataclass(eq=False)
class _Track:
    """A run of similar convex fits."""

    fits: ExactFits
    last: Point


@dataclass(frozen=True, eq=False)
class ScaledPenaltyTerm(PenaltyTerm):
    """s * p(|b| / s; lam). The check loss has the units of y, so lambda must have none."""

    scale: float = 1.0

    def terms(self, size: Array, block_lams: Array) -> tuple[Array, Array, Array]:
        value, slope, bend = super().terms(size / self.scale, block_lams)
        return value * self.scale, slope, bend / self.scale


class QuantileSolver(PenalizedSolver):
    """A concave penalty is replaced by its tangent until the fit stands still (Zou and Li, 2008).

    The methods differ in where the first tangent is taken: "lqa" and "onestep" at the ordinary fit, and "cd"
    at the fit of the lambda before.
    """

    def __init__(self, problem: Problem, settings: SolverSettings) -> None:
        super().__init__(problem, settings)
        self.label, self.is_k_step = _LABELS[self.method], settings.is_k_step and not self.needs.convex
        self._scale = problem.likelihood.scale or 1.0
        self._starts_full = self.method != "cd" and not self.needs.convex

    @cached_property
    def penalty_term(self) -> PenaltyTerm:
        term = super().penalty_term
        weights, multiplier = term.penalty_weights, term.multiplier
        if self.needs.first_fit_weights:  # which are a power of the first fit's sizes
            weights = weights / self.needs.first_fit_weights(np.array(self._scale))
        if self.settings.on_likelihood_scale:
            multiplier /= self._scale
        return ScaledPenaltyTerm(
            term.penalty, term.blocks, weights, term.fixed_at_zero, term.bounds, multiplier, self._scale
        )

    def _tangent(self, coef: Array, block_lams: Array) -> ConvexPenalty:
        """The convex penalty that has the true one's slope at `coef`, and keeps its ridge part."""
        term = self.penalty_term
        size = term.blocks.norms(coef)
        slope = term.terms(size, block_lams)[1]
        if self.needs.table is None:
            rise = np.maximum(slope - np.minimum(term.slope_at_zero(block_lams), 1e300), 0.0)
            ridge = np.divide(rise, size, out=np.zeros(len(size)), where=size > 0)
        else:
            ridge = (1 - self.needs.sparse_share) * block_lams * term.multiplier / self._scale
        rest = slope - ridge * size
        slopes = np.where(term.fixed_at_zero, np.inf, np.where(rest < 1e-12 * slope, 0.0, rest))
        return ConvexPenalty(term.blocks, slopes, term.blocks.spread(ridge), term.bounds)

    def _fit(self, lam: float, tracks: list[_Track]) -> tuple[Point, float]:
        """The fit, with the number of tangents as its steps, and its distance from stationarity."""
        term, is_final = self.penalty_term, self.problem.is_final
        block_lams, fit = term.block_lams(np.asarray(lam)), tracks[-1].last
        at = self.problem.start.coef if self._starts_full else fit.coef
        for count in range(1, self.maxiter + 1):
            tangent, track = self._tangent(at, block_lams), tracks[min(count, len(tracks)) - 1]
            fit = track.last = track.fits.minimum(tangent, track.last)
            size = term.blocks.norms(fit.coef)
            used = tangent.slopes + term.blocks.norms(tangent.ridge * fit.coef)
            slope = used if self.method == "onestep" else term.terms(size, block_lams)[1]
            worst = float(term.violations(fit.coef, fit.gradient, size, slope).max(initial=0.0)) * is_final
            if self.needs.convex or self.method == "onestep" or np.array_equal(at, fit.coef):
                break
            if is_final and worst <= 0.01 * self.target:
                break
            if not is_final and np.isclose(slope, used, 0, _SLOPES_IN_FOLDS * lam)[term.penalized].all():
                break
            at = fit.coef
        return fit._replace(steps=count), worst

    def _lead_in(self, lam: float) -> Array:
        """The lambdas to pass on the way to `lam`; they decide which local minimum is found."""
        top = self.top_lam() if self.selects and not self._starts_full else 0.0
        ratio = _CONVEX_LEAD_IN_RATIO if self.needs.convex else _LEAD_IN_RATIO
        count = int(np.log(lam / top) / np.log(ratio)) if top > lam else 0
        return np.geomspace(top, lam, min(count, _LONGEST_LEAD_IN), endpoint=False) if count else np.zeros(0)

    @cached_property
    def _empty(self) -> Point:
        """With its dual values, which a tall problem does not keep."""
        problem = self.problem
        if problem.null.eta_gradient is not None:
            return problem.null
        fits, slopes = ExactFits(problem.objective), np.where(problem.is_free, 0.0, np.inf)
        penalty = ConvexPenalty(problem.blocks, slopes, np.zeros(problem.p), problem.bounds)
        return fits.minimum(penalty, fits.certified(problem.null.coef))

    def parts(self, lams: Array) -> Iterator[Solutions]:
        precision = EXACT if self.problem.is_final else _PRECISION_IN_FOLDS
        count = _TRACKS if self._starts_full else 1
        tracks = [_Track(ExactFits(self.problem.objective, precision), self._empty) for _ in range(count)]
        for lam in self._lead_in(lams[0]):
            self._fit(lam, tracks)
        for lam in lams:
            fit, worst = self._fit(lam, tracks)
            columns = np.flatnonzero(fit.coef)
            yield Solutions(
                np.array([lam]), columns, fit.coef[None, columns], np.array([fit.value]), np.array([worst]),
                np.array([fit.steps]),
            )  # fmt: skip

    def sigma(self, lams: Array, coefs: Array) -> Array:
        if self.method != "onestep":
            return super().sigma(lams, coefs)
        term = self.penalty_term
        size, first = term.blocks.norms(coefs), term.blocks.norms(self.problem.start.coef)
        slope = term.terms(np.broadcast_to(first, size.shape), term.block_lams(lams))[1]
        return term.blocks.spread(np.divide(slope, size, out=np.zeros_like(size), where=size > 0))

    def edf(self, solutions: Solutions) -> Array:
        """A lasso's fit passes through as many rows as it has coefficients, and that is its number of degrees
        of freedom (Li and Zhu, 2008). Only a ridge part, or the norm of a group, takes some away."""
        problem, blocks, edf = self.problem, self.problem.blocks, np.zeros(len(solutions.lams))
        for row, lam in enumerate(solutions.lams):
            coef = solutions.coef(row, problem.p)
            tangent, size = self._tangent(coef, self.penalty_term.block_lams(lam)), blocks.norms(coef)
            across = np.divide(tangent.slopes, size, out=np.zeros(len(size)), where=size > 0) * (
                1 - 1 / blocks.widths
            )
            (edf[row],) = self._edf(coef[None], (tangent.ridge + blocks.spread(across))[None])
        return edf

    def stiff_lams(self) -> Array:
        return super().stiff_lams() * self._scale

    def top_lam(self) -> float:
        top = super().top_lam()
        if not self.selects:
            return top * self.needs.empty_margin
        # From the ordinary fit, a concave penalty may hold on to coefficients above this lambda.
        if not (self._starts_full and top > 0) or self.needs.sparse_share < NEARLY_RIDGE:
            return top
        return (
            top
            if self.needs.table is not None and self._is_empty(np.array([top]))[0]
            else self._searched_top(top)
        )
