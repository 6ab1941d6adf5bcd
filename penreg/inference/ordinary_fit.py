"""An unpenalized fit of some columns, with small-sample corrections to its bias and variance."""

from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from penreg._typing import Array
from penreg.absorption.clusters import crossing_basis, restored
from penreg.absorption.within import absorbed_leverages, effects_of
from penreg.inference import estimable
from penreg.inference.bell_mccaffrey import BellMcCaffrey
from penreg.inference.covariance import CovarianceSpec, at_least, model_based_df, row_forms
from penreg.inference.findings import Findings, Inference
from penreg.inference.serial import SerialNoise
from penreg.losses.augmented import JeffreysLoss
from penreg.losses.base import Loss
from penreg.losses.binomial import BinomialLoss
from penreg.losses.cox import CoxLoss
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective, rows_of
from penreg.objective.two_way import cluster_sums, difference_root
from penreg.solvers import linalg
from penreg.solvers.newton import newton
from penreg.solvers.problem import Problem
from penreg.solvers.separation import diverging_columns

Jeffreys = Literal["never", "if separated", "always"]

# The least 1 - leverage to divide by. Under Jeffreys' term and in a Cox model, residuals do not vanish as
# the leverage nears 1, so there it stops where an error is doubled.
_LEAST_ROOM, _LEAST_ROOM_WITH_RESIDUALS = 1e-4, 0.25
MOST_MISFIT_FOR_BIAS = 2  # for each coefficient; as AIC has it, a correction that costs more ruins the fit


def strata_of(loss: Loss) -> Array | None:
    return loss.strata if isinstance(loss, CoxLoss) else None


def less_strata_means(Z: Array, weights: Array, strata: Array | None) -> Array:
    codes = np.zeros(len(Z), dtype=int) if strata is None else np.unique(strata, return_inverse=True)[1]
    totals = np.maximum(np.bincount(codes, weights), 1e-300)[:, None]
    return Z - (cluster_sums(weights[:, None] * Z, codes) / totals)[codes]


def _along(factors: Array, X: Matrix, rows: Array | slice, directions: Array) -> Array:
    return factors[rows, None] * X.rows(rows).times(directions.T).T


class OrdinaryFit:
    gives_influence = True  # which takes an array as long as the data for each estimate

    def __init__(
        self, problem: Problem, columns: Array, start: Array, cov_spec: CovarianceSpec, jeffreys: Jeffreys
    ) -> None:
        whole = rows_of(problem.objective, "debiased()")
        loss = self.loss = whole.loss.plain
        self.cov_spec, self.offered = cov_spec, columns
        offered = RowObjective(whole.X.take(columns), whole.loss)
        gram = offered.identifying_gram()
        self.null = estimable.null_space(gram)  # over the columns offered
        self._kept = np.delete(np.arange(len(columns)), list(linalg.combinations(gram)))
        self.columns, solved = columns[self._kept], offered.on_columns(self._kept)
        self.objective, self.X = solved.plain, solved.X.by_rows()
        self.diverging = self.rows_at_edge = np.zeros(0, dtype=int)
        if jeffreys != "always":
            fit = newton(solved, start[self.columns], precision=1e-14)
            if not fit.value <= problem.null.value:  # the start was that of other columns, and a wild one
                fit = newton(solved, problem.null.coef[self.columns], precision=1e-14)
            if loss.can_separate:
                ray = diverging_columns(self.objective, fit.coef, np.arange(solved.p), problem.null_curvature)
                self.diverging = self.columns[ray]
            self.rows_at_edge = whole.loss.rows_at_edge(solved.eta(fit))
        self.has_jeffreys = jeffreys == "always" or (jeffreys == "if separated" and len(self.diverging) > 0)
        self.without_estimate = self.diverging[:0] if self.has_jeffreys else self.diverging
        if self.has_jeffreys:  # which removes the first-order bias too
            flat = problem.intercept[self.columns] * loss.initial_eta()
            fit = newton(solved.with_loss(JeffreysLoss(loss, Matrix(self.X.dense()))), flat, precision=1e-16)
        self._least_room = (
            _LEAST_ROOM if loss.has_row_terms and not self.has_jeffreys else _LEAST_ROOM_WITH_RESIDUALS
        )
        self._expand_at(fit.coef)
        if not self.has_jeffreys and not len(self.rows_at_edge):
            self._remove_bias(fit.value)
        self.exact = estimable.ExactFits(np.zeros(0, dtype=int), np.zeros((solved.p, 0)))
        if cov_spec.kind != "nonrobust":
            self.exact = estimable.exact_fits(
                self.objective, gram[np.ix_(self._kept, self._kept)], cov_spec.clusters, cov_spec.crossed
            )

    def _remove_bias(self, value: float) -> None:
        """Cordeiro and McCullagh's first-order bias, left in where removing it would ruin the fit."""
        loss, k = self.loss, self.objective.p
        if not (pull := loss.bias_pull(self.X, self.eta, self._variances)).any():
            return
        dispersion = self.dispersion
        if loss.knows_dispersion and self.cov_spec.scale is None:
            dispersion = loss.weight_scale
            if isinstance(loss, BinomialLoss) and loss.trials is None and not loss.has_events:
                dispersion = np.fmin(dispersion, loss.pearson(self.eta, k))  # shares of unknown totals
        corrected = self.at.coef + 0.5 * dispersion / loss.total * self.model_bread @ pull
        if (
            loss.misfit(self.objective.values(corrected))
            < loss.misfit(np.asarray(value)) + MOST_MISFIT_FOR_BIAS * k
        ):
            self._expand_at(corrected)

    def _expand_at(self, coef: Array) -> None:
        objective, loss = self.objective, self.loss
        self.at = objective.point(coef)
        self.eta, hessian = objective.eta(self.at), objective.hessian(self.at, "true")
        self.weights, self.bread = loss.information(self.eta), linalg.inverse(hessian)
        same = loss.quadratic or not loss.has_row_terms
        self.information = hessian if same else objective.X.gram(self.weights)
        self.model_bread = self.bread if same else linalg.inverse(self.information)
        self._seen = self.X  # the part of the columns that informs the fit
        if loss.has_baseline:  # which takes up the means, in each stratum
            seen = np.empty((self.X.n, self.X.p))
            for some in self.X.column_blocks():
                seen[:, some] = less_strata_means(self.X.dense(some), self.weights, strata_of(loss))
            self._seen = Matrix(seen)
        self._variances = row_forms(self._seen, self.model_bread)
        self.leverage = self.weights * self._variances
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
            covariance, df = self._by_rows(directions, residual_df)
            covariance += unseen.T @ unseen
        else:
            covariance, df = self._by_clusters(directions)
        if self.has_jeffreys or cov_spec.at_least_model:
            covariance = at_least(covariance, by_model * loss.weight_scale)
        if len(self.exact.members) < self.X.n or not loss.knows_dispersion:
            df = np.minimum(df, residual_df)
        df = np.maximum(np.minimum(df, cov_spec.most_df(loss.nobs)), 1.0)
        return Inference(estimates, covariance, df, self.influence(directions))

    def influence(self, directions: Array) -> Array:
        """Each row's score along the `directions` (k, m)."""
        return self._scores(slice(None) if self.gives_influence else slice(0), directions)

    def report(self, findings: Findings, rows: Array) -> None:
        """Add what this fit met; `rows` are the model's rows that it has."""
        findings.exact.update(rows[self.exact.members] if self.cov_spec.clusters is None else ())
        findings.at_edge.update(rows[self.rows_at_edge])
        findings.separating.update(self.diverging if self.has_jeffreys else ())

    def _by_rows(self, directions: Array, residual_df: float) -> tuple[Array, Array]:
        """HC2 or HC3, and Satterthwaite's count of the rows that carry each estimate."""
        loss, cov_spec = self.loss, self.cov_spec
        room = np.maximum(1 - (self.leverage + absorbed_leverages(loss)) / loss.freq, self._least_room)
        room[self.exact.members] = np.inf
        divisor, is_inexact = room ** (1 if cov_spec.kind == "HC3" else 0.5), np.isfinite(room)
        covariance = cov_spec.dependence.covariance(
            lambda rows: self._scores(rows, directions) / divisor[rows, None], loss.freq, directions.shape[1]
        )
        # Each row's share of the variance, were the model right.
        total, of_exact, spread = np.zeros((3, directions.shape[1]))
        for rows, part in self._seen.in_blocks(directions.shape[1]):
            shares = part.times(directions.T) ** 2 * self.weights[rows]
            total += shares.sum(axis=1)
            of_exact += shares[:, ~is_inexact[rows]].sum(axis=1)
            spread += shares**2 @ (is_inexact[rows] / loss.freq[rows])
        if not loss.knows_dispersion:  # the rows of leverage 1 share one estimate of their variance
            spread += of_exact**2 / residual_df
        if cov_spec.kind == "HAC" and directions.shape[1]:  # a term may have nothing that is identified
            z = self._seen.times(directions.T) * np.sqrt(self.weights) * is_inexact
            gain = np.sqrt(self._serial_noise.shortfall(z, z / np.sqrt(room)))
            covariance *= np.outer(gain, gain)
        return covariance, total**2 / np.maximum(spread, 1e-300)

    def _by_clusters(self, directions: Array) -> tuple[Array, Array]:
        """CR2. Two ways add theirs, less that of their cells, and the smaller degrees of freedom count."""
        variances = [(rows := way.sums[:, : len(directions)] @ directions).T @ rows for way in self._ways]
        df = np.min([way.df(directions) for way in self._ways[:2]], axis=0)
        if len(variances) == 1:
            return variances[0], df
        root = difference_root(variances[0] + variances[1], variances[2])[0]
        return root.T @ root, df

    @cached_property
    def _unseen_root(self) -> Array:
        dispersion = estimable.pooled_dispersion(self.objective, self.at, len(self.columns))
        return self.exact.unseen_root(self.information, self.model_bread) * np.sqrt(
            dispersion / self.loss.total
        )

    def _scores(self, rows: Array | slice, directions: Array) -> Array:
        """Of some rows, along the `directions` (k, m)."""
        return _along(*self._score_parts, rows, directions)

    @cached_property
    def _score_parts(self) -> tuple[Array, Matrix]:
        """A row's score is a number times its row of a matrix. A Cox model's has to be made whole."""
        if self.loss.has_row_terms:
            return self.loss.evaluate(self.eta)[1], self.X
        return np.ones(self.X.n), Matrix(self.objective.scores(self.at))

    @cached_property
    def _serial_noise(self) -> SerialNoise:
        root = np.sqrt(np.maximum(self.weights, 1e-300))
        columns, effects = self._seen.dense(), effects_of(self.loss)
        if effects is not None and (basis := crossing_basis(effects, None)) is not None:
            columns = np.hstack([columns, basis])
        fitted = np.linalg.qr(columns * root[:, None])[0].T
        return SerialNoise(self.loss.evaluate(self.eta)[1] / root, fitted, self.cov_spec.maxlags)

    @cached_property
    def _ways(self) -> list[BellMcCaffrey]:
        return [self._corrected(way) for way in self.cov_spec.dependence.ways]

    def _corrected(self, clusters: Array) -> BellMcCaffrey:
        """Absorbed effects that cross the clusters join the columns, after them, or are corrected apart."""
        seen, information, (factors, X), left = self._seen, self.information, self._score_parts, None
        if (effects := effects_of(self.loss)) is not None:
            if (basis := crossing_basis(effects, clusters)) is None:
                factors, left = restored(effects, clusters, factors)
            elif basis.size:
                X = seen = X.with_columns(basis).by_rows()
                information = block_diag(information, np.eye(basis.shape[1]))
        weighted, scores = partial(_along, np.sqrt(self.weights), seen), partial(_along, factors, X)
        return BellMcCaffrey(weighted, information, scores, clusters, self._least_room, left)
