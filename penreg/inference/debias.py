"""Inference that holds after selection, by double selection.

Each coefficient is estimated by an ordinary fit on its own column, the columns that predict the
response, and the columns that predict its own. A column left out is then weak in both, and the bias
that it causes is the product of two small numbers. With few columns, all of them are simply kept.
"""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.inference import estimable
from penreg.inference.covariance import CovarianceSpec, at_least
from penreg.losses.augmented import JeffreysLoss, WalledLoss
from penreg.losses.binomial import BinomialLoss
from penreg.objective.matrix import Matrix
from penreg.solvers import linalg
from penreg.solvers.newton import newton
from penreg.solvers.problem import Problem
from penreg.solvers.separation import diverging_columns

Jeffreys = Literal["never", "if separated", "always"]

_MOST_CONTROLS = 10
_MOST_ADJUSTED_CLUSTERS = 500


def can_keep_all_columns(problem: Problem, jeffreys: Jeffreys) -> bool:
    """Whether the ordinary fit of every column is close enough to normal to be used as it is."""
    loss, events = problem.loss, problem.loss.event_count()
    room = loss.nobs / (2 if loss.quadratic else 5) if events is None else events / 4
    if problem.n_predictors > max(room, 3):
        return False
    if jeffreys == "never" and loss.can_separate and not problem.can_interpolate:
        return problem.has_ordinary_fit
    return len(problem.usable) <= problem.X.n


class ControlFinder:
    """Forward selection of the columns that predict a target column, given the `known` columns."""

    def __init__(self, X: Matrix, weights: Array, usable: Array, known: Array, n: float) -> None:
        self.X, self.root, self.known, self.n = X, np.sqrt(weights), known, n
        self.basis = self._basis(known)
        squares = X.squared_norms(weights)
        rest = squares - (X.transposed_times(self.basis.T * self.root) ** 2).sum(axis=0)
        self.open = np.isin(np.arange(X.p), usable) & (rest > 1e-9 * squares)
        self.per_square = np.divide(1, rest, out=np.zeros(X.p), where=self.open)
        self.critical = 2 * np.log(max(len(usable), 3))  # what the best of so many noise columns reaches

    def _weighted(self, columns: Array) -> Array:
        return self.X.dense(columns) * self.root[:, None]

    def _basis(self, columns: Array) -> Array:
        return np.linalg.qr(self._weighted(columns))[0]

    def controls(self, target: Array) -> Array:
        """The columns to fit beside `target`."""
        inside = np.isin(self.known, target)
        start = self._basis(self.known[~inside]) if inside.any() else self.basis
        found: list[int] = []
        for column in self._weighted(target).T:
            basis, barred = start, list(target)
            residual = column - basis @ (column @ basis)
            for _ in range(int(min(_MOST_CONTROLS, (self.X.n - len(self.known)) // 4))):
                gains = self.X.transposed_times(residual * self.root) ** 2 * self.per_square
                gains[barred] = 0.0
                best = int(gains.argmax())
                new = self._weighted(np.array([best]))[:, 0]
                new = new - basis @ (new @ basis)
                explained = (new @ residual) ** 2 / (new @ new) if gains[best] > 0 else 0.0
                if not (self.n - basis.shape[1]) * explained > self.critical * (
                    residual @ residual - explained
                ):
                    break
                basis = np.column_stack([basis, new / np.sqrt(new @ new)])
                residual = residual - basis[:, -1] * (basis[:, -1] @ residual)
                barred.append(best)
                found.append(best)
                if residual @ residual < 1e-12 * (column @ column):
                    break
        return np.union1d(self.known[~inside], found).astype(int)


class Inference(NamedTuple):
    estimates: Array
    covariance: Array
    df: Array  # of each estimate's t distribution


class OrdinaryFit:
    """An unpenalized fit of some columns, with small-sample corrections to its bias and variance."""

    def __init__(
        self, problem: Problem, columns: Array, start: Array, cov_spec: CovarianceSpec, jeffreys: Jeffreys
    ) -> None:
        loss = self.loss = problem.loss.plain
        self.cov_spec, self.offered = cov_spec, columns
        X = problem.X.take(columns)
        gram = loss.identifying_gram(X)
        self.null = estimable.null_space(gram)  # over the columns offered
        self._kept = np.delete(np.arange(len(columns)), list(linalg.combinations(gram)))
        self.columns = columns[self._kept]
        X = X.take(self._kept)
        self.Z = X.dense()
        self.diverging = self.rows_at_edge = np.zeros(0, dtype=int)
        if jeffreys != "always":
            fit = newton(X, problem.loss, start[self.columns], precision=1e-14)
            if not fit.value <= problem.null.value:  # the start was that of other columns, and a wild one
                fit = newton(X, problem.loss, problem.null.coef[self.columns], precision=1e-14)
            if loss.can_separate:
                ray = diverging_columns(X, loss, fit.coef, np.arange(X.p), problem.null_curvature)
                self.diverging = self.columns[ray]
            if isinstance(problem.loss, WalledLoss):
                self.rows_at_edge = problem.loss.rows_at_edge(fit.eta)
        self.has_jeffreys = jeffreys == "always" or (jeffreys == "if separated" and len(self.diverging) > 0)
        if self.has_jeffreys:  # which removes the first-order bias too
            flat = problem.intercept[self.columns] * loss.initial_eta()
            fit = newton(X, JeffreysLoss(loss, Matrix(self.Z)), flat)
        self._expand_at(X, fit.coef)
        if not self.has_jeffreys and not len(self.rows_at_edge):
            self._remove_bias(X, fit.value)
        self.exact = estimable.ExactFits(np.zeros(0, dtype=int), np.zeros((X.p, 0)))
        if cov_spec.kind != "nonrobust":
            self.exact = estimable.exact_fits(
                X, loss, gram[np.ix_(self._kept, self._kept)], cov_spec.clusters
            )

    def _remove_bias(self, X: Matrix, value: float) -> None:
        """Cordeiro and McCullagh's first-order bias, left in where removing it would ruin the fit."""
        loss = self.loss
        if not (bend := loss.link_bend(self.eta)).any():
            return
        dispersion = self.dispersion
        if loss.knows_dispersion and self.cov_spec.scale is None:
            dispersion = loss.weight_scale
            if isinstance(loss, BinomialLoss) and loss.trials is None and loss.events() is None:
                dispersion = np.fmin(dispersion, loss.pearson(self.eta, X.p))  # shares of unknown totals
        pull = (self.leverage * bend) @ self.Z
        corrected = self.coef + 0.5 * dispersion / loss.total * self.model_bread @ pull
        if loss.misfit(loss.evaluate(X.times(corrected))[0]) < loss.misfit(np.asarray(value)) + 2 * X.p:
            self._expand_at(X, corrected)

    def _expand_at(self, X: Matrix, coef: Array) -> None:
        loss = self.loss
        self.coef, self.eta = coef, X.times(coef)
        self.weights = loss.information(self.eta)
        hessian = loss.hessian(X, self.eta, "true")
        self.bread = linalg.inverse(hessian)
        same = loss.quadratic or not loss.has_row_terms
        self.information = hessian if same else X.gram(self.weights)
        self.model_bread = self.bread if same else linalg.inverse(self.information)
        self.leverage = self.weights * np.vecdot(self.Z @ self.model_bread, self.Z)
        self.dispersion = self.cov_spec.dispersion(loss, self.eta, X.p)

    def infer(self, contrasts: Array) -> Inference:
        """For the identified combinations of the offered columns' coefficients in `contrasts` (k, m)."""
        loss, cov_spec, contrasts = self.loss, self.cov_spec, contrasts[self._kept]
        estimates, residual_df = self.coef @ contrasts, max(loss.nobs - len(self.columns), 1e-3)
        by_model = contrasts.T @ self.model_bread @ contrasts / loss.total
        if cov_spec.kind == "nonrobust":
            is_known = self.dispersion in (1, loss.weight_scale) or not loss.has_row_terms
            df = np.full(len(estimates), np.inf if is_known else residual_df)
            return Inference(estimates, by_model * self.dispersion, df)
        directions = self.bread @ contrasts
        # Each independent unit's share of the variance, were the model right.
        shares = self.weights[:, None] * (self.Z @ directions) ** 2
        unseen = self._unseen_root @ contrasts
        if cov_spec.clusters is None:
            room = np.maximum(1 - self.leverage / loss.freq, self._least_room)
            room[self.exact.members] = np.inf
            influence = self._scores @ directions / room[:, None] ** (1 if cov_spec.kind == "HC3" else 0.5)
            rows = np.vstack([cov_spec.independent_rows(influence, loss.freq), unseen])
            spread = (shares**2 / loss.freq[:, None])[np.isfinite(room)].sum(axis=0)
            if not loss.knows_dispersion:  # the rows of leverage 1 share one estimate of their variance
                spread += shares[self.exact.members].sum(axis=0) ** 2 / residual_df
        else:
            rows = self._cluster_scores @ directions
            spread = (cov_spec.independent_rows(shares, loss.freq) ** 2).sum(axis=0)
        covariance = rows.T @ rows
        if self.has_jeffreys or cov_spec.at_least_model:
            covariance = at_least(covariance, by_model * loss.weight_scale)
        if cov_spec.clusters is not None:
            lost = estimable.is_unseen(covariance.diagonal(), unseen)
            covariance[lost] = covariance[:, lost] = np.nan
        # Satterthwaite's count of the units that carry the estimate.
        df = shares.sum(axis=0) ** 2 / np.maximum(spread, 1e-300) - (cov_spec.clusters is not None)
        if len(self.exact.members) < len(self.Z) or not loss.knows_dispersion:
            df = np.minimum(df, residual_df)
        if cov_spec.kind == "HAC":
            df = np.minimum(df, 1.5 * loss.nobs / (cov_spec.maxlags + 1))
        return Inference(estimates, covariance, np.maximum(df, 1.0))

    @property
    def _least_room(self) -> float:
        """Where residuals do not vanish as the leverage nears 1, dividing by 1 - leverage must stop early."""
        return 1e-4 if self.loss.has_row_terms and not self.has_jeffreys else 0.25

    @cached_property
    def _unseen_root(self) -> Array:
        dispersion = estimable.pooled_dispersion(self.loss, self.eta, len(self.columns))
        return self.exact.unseen_root(self.information, self.model_bread) * np.sqrt(
            dispersion / self.loss.total
        )

    @cached_property
    def _scores(self) -> Array:
        return self.loss.scores(self.Z, self.eta)

    @cached_property
    def _cluster_scores(self) -> Array:
        """Bell and McCaffrey's correction for the part of a cluster's residuals that the fit absorbs."""
        clusters, k = self.cov_spec.clusters, len(self.columns)
        assert clusters is not None
        sums = self.cov_spec.independent_rows(self._scores, self.loss.freq)
        if len(sums) > _MOST_ADJUSTED_CLUSTERS:
            return sums * np.sqrt(self.cov_spec.correction(self.loss, k))
        spread, axes = np.linalg.eigh(self.information)
        root = 1 / np.sqrt(np.maximum(spread, 1e-14 * spread[-1]))
        whitened = self.Z @ (axes * root) * np.sqrt(self.weights)[:, None]
        adjusted = sums @ (axes * root)
        members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])
        for score, rows in zip(adjusted, members):
            _, lengths, turn = np.linalg.svd(whitened[rows], full_matrices=False)
            room = np.maximum(1 - lengths**2, self._least_room)
            score += ((turn @ score) * (room**-0.5 - 1)) @ turn
        return adjusted / root @ axes.T
