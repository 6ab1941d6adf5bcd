"""TCS behind the interface of the other methods. Its lambda is a critical value of z."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.objective.base import DataSurface, surface_of
from penreg.penalties.tcs import tcs_terms
from penreg.solvers import linalg
from penreg.solvers.base import Solver
from penreg.solvers.solutions import Solutions
from penreg.solvers.tcs import likelihood as tcs
from penreg.tuning import grid

_GRID_LENGTH = 40


class TCSLikelihood(Solver):
    selects = False

    @cached_property
    def errors(self) -> Array:
        """The usual standard errors of the ordinary fit."""
        problem = self.problem
        if not problem.has_ordinary_fit:
            raise ValueError(
                "The TCS likelihood needs the standard errors of the ordinary fit, which does not exist "
                "here (too few rows, or separation). For a linear model use method='cd'; under separation, "
                "firth=True; else another penalty."
            )
        fit, loss, kept = problem.unpenalized, problem.loss.plain, problem.independent
        dispersion = loss.weight_scale if loss.knows_dispersion else loss.pearson(fit.eta, len(kept))
        information = problem.X.gram(loss.information(fit.eta), kept) if loss.has_row_terms else None
        variances = linalg.inverse_diagonal(
            problem.hessian(fit.eta, kept) if information is None else information
        )
        errors = np.ones(problem.X.p)
        errors[kept] = np.sqrt(np.maximum(dispersion * variances / loss.total, 1e-200))
        return errors

    def default_lams(self) -> Array:
        if grid.has_nothing_to_select(self.problem, self.penalty_term):
            return np.ones(1)
        penalized = self.problem.penalty_weights > 0
        z = (
            np.abs(self.problem.unpenalized.coef / self.errors)[penalized]
            / self.problem.penalty_weights[penalized]
        )
        return np.geomspace(np.clip(1.5 * z.max(), 6, 100), 0.05, grid.GRID_LENGTH)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem = self.problem
        for some in self._batches(lams):
            block_lams = self.penalty_term.block_lams(some)
            errors, target = self.errors, 1e-2 * self.target
            solved = tcs.maximize_likelihood(
                problem, surface_of(problem), errors, block_lams, target, self.maxiter
            )
            yield Solutions(some, np.arange(problem.X.p), *solved)

    def sigma(self, lams: Array, coefs: Array) -> Array:
        loss = self.problem.loss
        values = surface_of(self.problem).evaluate(coefs)[0]
        share = np.array([[loss.likelihood_scale(value) / loss.total] for value in values])
        mu = np.maximum(np.abs(coefs) / self.errors, 1e-6)
        return share * tcs_terms(mu, self.penalty_term.block_lams(lams))[1] / (mu * self.errors**2)


class TCSCoordinatewise(Solver):
    """A fixed recipe, not the minimum of an objective, so it has no optimality to report."""

    penalty: Any

    @property
    def selects(self) -> bool:
        return self.penalty.thresholded

    def default_lams(self) -> Array:
        problem = self.problem
        if grid.has_nothing_to_select(problem, self.penalty_term):
            return np.ones(1)
        penalized = (problem.penalty_weights > 0) & ~problem.fixed_at_zero
        squares = problem.X.squared_norms(problem.loss.weights)[penalized]
        explained = problem.null_pull[penalized] ** 2 / (2 * problem.null.value * squares)
        z = (
            np.sqrt(problem.loss.nobs * explained / np.maximum(1 - explained, 1e-4))
            / problem.penalty_weights[penalized]
        )
        lowest = 1.5 if problem.can_interpolate else 0.2
        return np.geomspace(max(1.01 * z.max(), 6.0), lowest, _GRID_LENGTH)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem = self.problem
        for first in range(0, len(lams), 8):
            some = lams[first : first + 8]
            coefs = tcs.coordinate_wise(problem, some, self.penalty.thresholded)
            values = problem.loss.evaluate(problem.X.times(coefs))[0]
            steps = np.full(len(some), tcs.SWEEPS)
            yield Solutions(some, np.arange(problem.X.p), coefs, values, np.full(len(some), np.nan), steps)

    def sigma(self, lams: Array, coefs: Array) -> Array:
        """The ridge weights that would make these coefficients stationary."""
        gradients = DataSurface(self.problem).evaluate(coefs)[1]
        implied = np.divide(-gradients, coefs, out=np.zeros_like(coefs), where=coefs != 0)
        return np.abs(implied) * (self.problem.penalty_weights > 0)
