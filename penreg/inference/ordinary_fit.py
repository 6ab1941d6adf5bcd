"""The corrected fit of some columns, from rows in memory."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from penreg._typing import Array
from penreg.absorption.clusters import crossing_basis, restored
from penreg.absorption.within import absorbed_leverages, effects_of
from penreg.inference import estimable
from penreg.inference.bell_mccaffrey import BellMcCaffrey
from penreg.inference.corrected_fit import CorrectedFit, carrying_rows, of_both_ways
from penreg.inference.covariance import row_forms
from penreg.inference.serial import SerialNoise
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.objective.base import Objective, Point
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective, rows_of
from penreg.objective.two_way import cluster_sums
from penreg.solvers.problem import Problem


def strata_of(loss: Loss) -> Array | None:
    return loss.strata if isinstance(loss, CoxLoss) else None


def less_strata_means(Z: Array, weights: Array, strata: Array | None) -> Array:
    codes = np.zeros(len(Z), dtype=int) if strata is None else np.unique(strata, return_inverse=True)[1]
    totals = np.maximum(np.bincount(codes, weights), 1e-300)[:, None]
    return Z - (cluster_sums(weights[:, None] * Z, codes) / totals)[codes]


def _along(factors: Array, X: Matrix, rows: Array | slice, directions: Array) -> Array:
    return factors[rows, None] * X.rows(rows).times(directions.T).T


class OrdinaryFit(CorrectedFit):
    objective: RowObjective
    loss: Loss

    def _offered(self, problem: Problem, columns: Array) -> RowObjective:
        whole = rows_of(problem.objective, "debiased()")
        return RowObjective(whole.X.take(columns), whole.loss)

    @cached_property
    def X(self) -> Matrix:
        return self.objective.X.by_rows()

    def _rows_at_edge(self, solved: Objective, fit: Point) -> Array:
        assert isinstance(solved, RowObjective)
        return solved.loss.rows_at_edge(solved.eta(fit))

    def _exact_fits(self, gram: Array) -> estimable.ExactFits:
        return estimable.exact_fits(self.objective, gram, self.cov_spec.clusters, self.cov_spec.crossed)

    def _bias_pull(self) -> Array:
        return self.loss.bias_pull(self.X, self.eta, self._variances)

    def _expand_at(self, coef: Array) -> None:
        super()._expand_at(coef)
        loss, self.eta = self.loss, self.objective.eta(self.at)
        self.weights = loss.information(self.eta)
        self._seen = self.X  # the part of the columns that informs the fit
        if loss.has_baseline:  # which takes up the means, in each stratum
            seen = np.empty((self.X.n, self.X.p))
            for some in self.X.column_blocks():
                seen[:, some] = less_strata_means(self.X.dense(some), self.weights, strata_of(loss))
            self._seen = Matrix(seen)
        self._variances = row_forms(self._seen, self.model_bread)
        self.leverage = self.weights * self._variances

    def influence(self, directions: Array) -> Array:
        return self._scores(slice(None) if self.gives_influence else slice(0), directions)

    def _by_rows(self, contrasts: Array, directions: Array) -> tuple[Array, Array]:
        loss, cov_spec = self.loss, self.cov_spec
        room = np.maximum(1 - (self.leverage + absorbed_leverages(loss)) / loss.freq, self._least_room)
        room[self.exact.members] = np.inf
        divisor, is_inexact = room ** (1 if cov_spec.kind == "HC3" else 0.5), np.isfinite(room)
        covariance = cov_spec.dependence.covariance(
            lambda rows: self._scores(rows, directions) / divisor[rows, None], loss.freq, directions.shape[1]
        )
        if cov_spec.kind == "HAC" and directions.shape[1]:  # a term may have nothing that is identified
            z = self._seen.times(directions.T) * np.sqrt(self.weights) * is_inexact
            gain = np.sqrt(self._serial_noise.shortfall(z, z / np.sqrt(room)))
            covariance *= np.outer(gain, gain)
        return covariance, carrying_rows(self._seen, self.weights, loss.freq, is_inexact, directions)

    def _by_clusters(self, contrasts: Array, directions: Array) -> tuple[Array, Array]:
        variances = [(rows := way.sums[:, : len(directions)] @ directions).T @ rows for way in self._ways]
        return of_both_ways(variances, [way.df(directions) for way in self._ways[:2]])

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
