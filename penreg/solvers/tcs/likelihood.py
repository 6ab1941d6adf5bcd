"""The penalized likelihood (1) of Ghosh et al., by Newton's method from the ordinary fit."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.penalties.tcs import tcs_terms
from penreg.solvers import linalg
from penreg.solvers.base import PenalizedSolver
from penreg.solvers.lqa.batch import multiply, solve_active
from penreg.solvers.solutions import Solutions

# The grid of critical values starts well above the largest |z|, but within these limits: 6 is beyond any
# z of noise. At its end next to nothing is shrunk.
_TOP_MARGIN, LEAST_TOP, _GREATEST_TOP, _BOTTOM = 1.5, 6.0, 100.0, 0.05


class TCSLikelihood(PenalizedSolver):
    label = "Newton, TCS likelihood"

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
        fit, objective, kept = problem.unpenalized, problem.objective.plain, problem.independent
        likelihood = objective.likelihood
        dispersion = (
            likelihood.weight_scale if likelihood.knows_dispersion else objective.pearson(fit, len(kept))
        )
        variances, errors = linalg.inverse_diagonal(objective.information(fit, kept)), np.ones(problem.p)
        errors[kept] = np.sqrt(np.maximum(dispersion * variances / likelihood.total, 1e-200))
        return errors

    def own_grid(self, length: int) -> Array:
        weights = self.problem.penalty_weights
        z = np.abs(self.problem.unpenalized.coef / self.errors)[weights > 0] / weights[weights > 0]
        return np.geomspace(np.clip(_TOP_MARGIN * z.max(), LEAST_TOP, _GREATEST_TOP), _BOTTOM, length)

    def _to_mean_loss(self, values: Array) -> Array:
        """For each fit, what takes a log-likelihood to the loss's scale, with the dispersion profiled out."""
        likelihood = self.problem.likelihood
        return np.array([[likelihood.likelihood_scale(value) / likelihood.total] for value in values])

    def _assess(self, coefs: Array, block_lams: Array) -> tuple[Array, Array, Array, Array]:
        """The objective, the mean loss, and the gradient and penalty curvature on the loss's scale."""
        values, gradients = self.problem.smooth.evaluate(coefs)
        penalty, slope, bend = tcs_terms(coefs / self.errors, block_lams)
        share = self._to_mean_loss(np.where(np.isfinite(values), values, 0.0))
        total = self.problem.likelihood.misfit(values) / 2 + penalty.sum(axis=1)
        return total, values, gradients + share * slope / self.errors, share * bend / self.errors**2

    def parts(self, lams: Array) -> Iterator[Solutions]:
        return map(self._maximize, self._batches(lams))

    def _maximize(self, lams: Array) -> Solutions:
        problem, errors, block_lams = self.problem, self.errors, self.penalty_term.block_lams(lams)
        coefs = np.tile(problem.unpenalized.coef, (len(lams), 1))
        kept = np.broadcast_to(problem.unpenalized.coef != 0, coefs.shape)
        total, values, gradients, bends = state = self._assess(coefs, block_lams)
        steps, stalled = np.zeros(len(lams), dtype=int), np.zeros(len(lams), dtype=bool)
        while True:
            violations = np.abs(gradients * kept).max(axis=1)
            fits = np.flatnonzero((violations > 1e-2 * self.target) & (steps < self.maxiter) & ~stalled)
            if len(fits) == 0:
                return Solutions(lams, np.arange(problem.p), coefs, values, violations, steps)
            hessians = problem.smooth.hessians(coefs[fits], kept[fits])
            step, definite = solve_active(hessians, bends[fits], -gradients[fits], kept[fits])
            cautious, _ = solve_active(hessians, np.maximum(bends[fits], 0), -gradients[fits], kept[fits])
            step = np.where(definite[:, None], step, cautious)
            # The penalty changes shape within a standard error, so longer steps could leap over a minimum.
            step /= np.maximum(np.abs(step / errors).max(axis=1, keepdims=True), 1.0)
            gain = np.vecdot(step, multiply(hessians, step)) / np.maximum(values[fits], 1e-300)
            steps[fits] += 1
            for _ in range(40):
                trial = self._assess(coefs[fits] + step, block_lams[fits])
                better = (trial[0] <= total[fits]) | (gain < 1e-12)
                coefs[fits[better]] += step[better]
                for array, new in zip(state, trial):
                    array[fits[better]] = new[better]
                fits, step, gain = fits[~better], step[~better] / 2, gain[~better]
                if len(fits) == 0:
                    break
            stalled[fits] = True

    def sigma(self, lams: Array, coefs: Array) -> Array:
        share = self._to_mean_loss(self.problem.smooth.evaluate(coefs)[0])
        mu = np.maximum(np.abs(coefs) / self.errors, 1e-6)
        return share * tcs_terms(mu, self.penalty_term.block_lams(lams))[1] / (mu * self.errors**2)
