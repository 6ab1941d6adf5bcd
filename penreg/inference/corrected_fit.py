"""An unpenalized fit of some columns, with small-sample corrections to its bias and variance.

This is the part that needs only an objective. A subclass takes the sums over single rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from penreg._typing import Array
from penreg.inference import estimable
from penreg.inference.covariance import CovarianceSpec, at_least, model_based_df
from penreg.inference.findings import Findings, Inference
from penreg.objective.base import Objective, Point
from penreg.objective.matrix import Matrix
from penreg.objective.two_way import difference_root
from penreg.solvers import linalg
from penreg.solvers.newton import newton
from penreg.solvers.problem import Problem
from penreg.solvers.separation import diverging_columns

Jeffreys = Literal["never", "if separated", "always"]

# The least 1 - leverage to divide by. Under Jeffreys' term and in a Cox model, residuals do not vanish as
# the leverage nears 1, so there it stops where an error is doubled.
_LEAST_ROOM, _LEAST_ROOM_WITH_RESIDUALS = 1e-4, 0.25
MOST_MISFIT_FOR_BIAS = 2  # for each coefficient; as AIC has it, a correction that costs more ruins the fit


def carrying_rows(X: Matrix, weights: Array, freq: Array, is_inexact: Array, directions: Array) -> Array:
    """(3, m), from each row's share of an estimate's variance, were the model right.

    These are the sums of all the shares, of those of the exact rows, and of the others' squares.
    """
    total, of_exact, spread = sums = np.zeros((3, directions.shape[1]))
    for rows, part in X.in_blocks(directions.shape[1]):
        shares = part.times(directions.T) ** 2 * weights[rows]
        total += shares.sum(axis=1)
        of_exact += shares[:, ~is_inexact[rows]].sum(axis=1)
        spread += shares**2 @ (is_inexact[rows] / freq[rows])
    return sums


def of_both_ways(variances: list[Array], df: list[Array]) -> tuple[Array, Array]:
    """Two ways add their variances, less that of their cells, and the smaller degrees of freedom count."""
    if len(variances) == 1:
        return variances[0], df[0]
    root = difference_root(variances[0] + variances[1], variances[2])[0]
    return root.T @ root, np.min(df, axis=0)


class CorrectedFit(ABC):
    gives_influence = True  # which takes an array as long as the data for each estimate

    def __init__(
        self, problem: Problem, columns: Array, start: Array, cov_spec: CovarianceSpec, jeffreys: Jeffreys
    ) -> None:
        self.cov_spec, self.offered = cov_spec, columns
        offered = self._offered(problem, columns)
        gram = offered.identifying_gram()
        self.null = estimable.null_space(gram)  # over the columns offered
        self._kept = np.delete(np.arange(len(columns)), list(linalg.combinations(gram)))
        self.columns, solved = columns[self._kept], offered.on_columns(self._kept)
        self.objective = solved.plain
        loss = self.loss = self.objective.likelihood
        self.diverging = self.rows_at_edge = np.zeros(0, dtype=int)
        if jeffreys != "always":
            fit = newton(solved, start[self.columns], precision=1e-14)
            if not fit.value <= problem.null.value:  # the start was that of other columns, and a wild one
                fit = newton(solved, problem.null.coef[self.columns], precision=1e-14)
            if loss.can_separate:
                ray = diverging_columns(self.objective, fit.coef, np.arange(solved.p), problem.null_curvature)
                self.diverging = self.columns[ray]
            self.rows_at_edge = self._rows_at_edge(solved, fit)
        self.has_jeffreys = jeffreys == "always" or (jeffreys == "if separated" and len(self.diverging) > 0)
        self.without_estimate = self.diverging[:0] if self.has_jeffreys else self.diverging
        if self.has_jeffreys:  # which removes the first-order bias too
            flat = problem.intercept[self.columns] * self.objective.initial_eta()
            fit = newton(solved.with_jeffreys(np.arange(solved.p)), flat, precision=1e-16)
        self._least_room = (
            _LEAST_ROOM if loss.has_row_terms and not self.has_jeffreys else _LEAST_ROOM_WITH_RESIDUALS
        )
        self._expand_at(fit.coef)
        if not self.has_jeffreys and not len(self.rows_at_edge):
            self._remove_bias(fit.value)
        self.exact = estimable.ExactFits(np.zeros(0, dtype=int), np.zeros((solved.p, 0)))
        if cov_spec.kind != "nonrobust":
            self.exact = self._exact_fits(gram[np.ix_(self._kept, self._kept)])

    def _offered(self, problem: Problem, columns: Array) -> Objective:
        return problem.objective.on_columns(columns)

    def _rows_at_edge(self, solved: Objective, fit: Point) -> Array:
        return np.zeros(0, dtype=int)

    @abstractmethod
    def _exact_fits(self, gram: Array) -> estimable.ExactFits: ...

    @abstractmethod
    def _bias_pull(self) -> Array: ...

    @abstractmethod
    def _by_rows(self, contrasts: Array, directions: Array) -> tuple[Array, Array]:
        """HC2 or HC3, and the sums of `carrying_rows`. The `directions` are the bread times the contrasts."""

    @abstractmethod
    def _by_clusters(self, contrasts: Array, directions: Array) -> tuple[Array, Array]:
        """CR2, and its degrees of freedom."""

    @abstractmethod
    def influence(self, directions: Array) -> Array:
        """Each row's score along the `directions` (k, m)."""

    def _remove_bias(self, value: float) -> None:
        """Cordeiro and McCullagh's first-order bias, left in where removing it would ruin the fit."""
        loss, k = self.loss, self.objective.p
        if not (pull := self._bias_pull()).any():
            return
        dispersion = self.dispersion
        if loss.knows_dispersion and self.cov_spec.scale is None:
            dispersion = loss.weight_scale
            if loss.has_unknown_totals:
                dispersion = np.fmin(dispersion, self.objective.pearson(self.at, k))
        corrected = self.at.coef + 0.5 * dispersion / loss.total * self.model_bread @ pull
        if (
            loss.misfit(self.objective.values(corrected))
            < loss.misfit(np.asarray(value)) + MOST_MISFIT_FOR_BIAS * k
        ):
            self._expand_at(corrected)

    def _expand_at(self, coef: Array) -> None:
        objective, loss = self.objective, self.loss
        self.at = objective.point(coef)
        hessian, same = objective.hessian(self.at, "true"), loss.quadratic or not loss.has_row_terms
        self.bread, self.information = (
            linalg.inverse(hessian),
            hessian if same else objective.information(self.at),
        )
        self.model_bread = self.bread if same else linalg.inverse(self.information)
        self.dispersion = self.cov_spec.dispersion(objective, self.at, objective.p)

    def infer(self, contrasts: Array) -> Inference:
        """For the identified combinations of the offered columns' coefficients in `contrasts` (k, m)."""
        found = self.infer_from_residuals(contrasts)
        lost = self.lacks_error(contrasts, found.covariance.diagonal())
        found.covariance[lost] = found.covariance[:, lost] = np.nan
        return found

    def lacks_error(self, contrasts: Array, variances: Array) -> Array:
        """Which of them rest on a cluster's own effect, whose noise no residual shows."""
        if self.cov_spec.clusters is None:
            return np.zeros(len(variances), dtype=bool)
        return estimable.is_unseen(variances, self._unseen_root @ contrasts[self._kept])

    def infer_from_residuals(self, contrasts: Array) -> Inference:
        """The same, with a variance also for those that `lacks_error` marks."""
        loss, cov_spec, contrasts = self.loss, self.cov_spec, contrasts[self._kept]
        estimates, residual_df = self.at.coef @ contrasts, max(loss.net_nobs - len(self.columns), 1e-3)
        by_model = contrasts.T @ self.model_bread @ contrasts / loss.total
        directions = self.bread @ contrasts
        if cov_spec.kind == "nonrobust":
            df = np.full(len(estimates), model_based_df(loss, self.dispersion, residual_df))
            return Inference(estimates, by_model * self.dispersion, df, self.influence(directions))
        if cov_spec.clusters is None:
            unseen = self._unseen_root @ contrasts
            covariance, (total, of_exact, spread) = self._by_rows(contrasts, directions)
            covariance += unseen.T @ unseen
            if not loss.knows_dispersion:  # the rows of leverage 1 share one estimate of their variance
                spread = spread + of_exact**2 / residual_df
            df = total**2 / np.maximum(spread, 1e-300)  # Satterthwaite's count of the rows that carry each
        else:
            covariance, df = self._by_clusters(contrasts, directions)
        if self.has_jeffreys or cov_spec.at_least_model:
            covariance = at_least(covariance, by_model * loss.weight_scale)
        if len(self.exact.members) < self.objective.n or not loss.knows_dispersion:
            df = np.minimum(df, residual_df)
        df = np.maximum(np.minimum(df, cov_spec.most_df(loss.nobs)), 1.0)
        return Inference(estimates, covariance, df, self.influence(directions))

    def report(self, findings: Findings, in_model: Callable[[Array], Array]) -> None:
        """Add what this fit met; `in_model` takes its rows to the model's."""
        findings.exact.update(in_model(self.exact.members) if self.cov_spec.clusters is None else ())
        findings.at_edge.update(in_model(self.rows_at_edge))
        findings.separating.update(self.diverging if self.has_jeffreys else ())

    @cached_property
    def _unseen_root(self) -> Array:
        dispersion = estimable.pooled_dispersion(self.objective, self.at, len(self.columns))
        return self.exact.unseen_root(self.information, self.model_bread) * np.sqrt(
            dispersion / self.loss.total
        )
