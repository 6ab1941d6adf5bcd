"""Minus the log partial likelihood of the Cox model."""

from typing import Self

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.losses.base import Columns, Curvature, Loss
from penreg.losses.risk_sets import RiskSets

# Fits share one pass over the risk sets where most of a pass is Python's time.
_LEAST_BATCH, _MOST_BATCHED_ROWS, _BATCH_CELLS = 4, 2000, 2**16


class CoxLoss(Loss):
    """sum over steps of mass * log(at_risk - fraction * dying) - sum over events of weight * eta.

    Breslow's rule has one step an event time, with fraction 0. Efron's has d steps for d tied
    events, with the fractions 0, 1/d, ... The value is measured from the saturated model's.
    """

    has_row_terms = False
    has_baseline = has_risk_sets = True
    _row_arrays = (*Loss._row_arrays, "status", "strata", "entry")

    def __init__(
        self, time: Array, status: Array, strata: Array | None, entry: Array | None, ties: str,
        **rows: Array | None,
    ) -> None:  # fmt: skip
        self.status, self.strata, self.entry, self.ties = status, strata, entry, ties
        super().__init__(time, **rows)

    def _prepare(self) -> None:
        super()._prepare()
        self.sets = sets = RiskSets(self.y, self.status > 0, self.strata, self.entry)
        self._event_weights = self.weights * self.status
        deaths = sets.dying(self.weights)
        steps = np.ones(sets.count, dtype=np.intp)
        if self.ties == "efron":
            counts = self.freq if (self.freq == np.round(self.freq)).all() else np.ones_like(self.freq)
            steps = np.round(sets.dying(counts)).astype(np.intp)
        self._step_time = np.repeat(np.arange(sets.count), steps)
        self._first_step = np.cumsum(steps) - steps
        tied = steps[self._step_time]
        self._fraction = (np.arange(len(tied)) - self._first_step[self._step_time]) / tied
        self._mass = deaths[self._step_time] / tied
        self._has_ties = len(tied) > sets.count
        self.saturated = float(self._mass @ np.log(deaths[self._step_time] * (1 - self._fraction)))

    def _step_sums(self, risk: Array, Z: Array | None = None) -> Array:
        total = self.sets.at_risk(risk, Z)
        if not self._has_ties:
            return total
        fraction = self._fraction if Z is None else self._fraction[:, None]
        return total[self._step_time] - fraction * self.sets.dying(risk, Z)[self._step_time]

    def _per_time(self, per_step: Array) -> Array:
        return np.add.reduceat(per_step, self._first_step, axis=0) if self._has_ties else per_step

    def _exposure(self, per_step: Array) -> Array:
        """For each row, the sum of `per_step` over the steps, by its share in each one's risk set."""
        total = self.sets.while_at_risk(self._per_time(per_step))
        if self._has_ties:
            total -= self.sets.at_death(self._per_time((per_step.T * self._fraction).T))
        return total

    def _risks(self, eta: Array) -> tuple[Array, Array, Array]:
        """eta measured from its maximum, each row's weighted risk, and each step's total risk."""
        eta = self.with_offset(eta)
        eta = eta - eta.max(axis=-1, keepdims=True)
        ratios = np.exp(eta)
        risk = self.weights * ratios
        return (
            eta,
            risk,
            self._step_sums(risk) if eta.ndim == 1 else self._step_sums(self.weights, ratios.T).T,
        )

    def _expected_events(self, risk: Array, totals: Array) -> Array:
        return risk * self._exposure((self._mass / totals).T).T

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        if eta.ndim > 1 and len(eta) and (len(eta) < _LEAST_BATCH or len(self.y) > _MOST_BATCHED_ROWS):
            values, gradients = zip(*map(self.evaluate, eta))
            return np.array(values), np.array(gradients)
        with np.errstate(all="ignore"):
            eta, risk, totals = self._risks(eta)
            value = np.log(totals) @ self._mass - eta @ self._event_weights - self.saturated
            gradient = self._expected_events(risk, totals) - self._event_weights
            # Risks beyond the range of a float must look bad to a line search, never good.
            in_range = (totals.min(axis=-1, initial=1.0) > 1e-280) & np.isfinite(
                value + gradient.sum(axis=-1)
            )
        return np.where(in_range, value, np.inf), gradient

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        raise NotImplementedError("The partial likelihood is not a sum over rows.")

    row_curvature = row_loss

    def curvature(self, eta: Array, kind: Curvature = "working") -> Array:
        """Each row's expected number of events: a diagonal that bounds the Hessian in eta."""
        _, risk, totals = self._risks(eta)
        return np.maximum(self._expected_events(risk, totals), 0.0)

    def hessian(
        self, X: Columns, eta: Array, kind: Curvature = "working", columns: Array | None = None
    ) -> Array:
        if len(X.column_blocks(columns)) > 1:
            return X.quadratic_form(lambda changes: self.information_times(changes, eta), columns)
        _, risk, totals = self._risks(eta)
        means = self._step_sums(risk, X.dense(columns)) * (np.sqrt(self._mass) / totals)[:, None]
        return X.gram(np.maximum(self._expected_events(risk, totals), 0.0), columns) - means.T @ means

    def hessians(self, Z: Array, products: Array, eta: Array) -> Array:
        (n, p), hessians = Z.shape, super().hessians(Z, products, eta)
        step = max(1, _BATCH_CELLS // Z.size)
        for fits in runs(len(eta), step):
            _, risk, totals = self._risks(eta[fits])
            sums = self._step_sums(np.ones(n), (risk.T[:, :, None] * Z[:, None, :]).reshape(n, -1))
            means = (
                sums.reshape(len(sums), len(risk), p).transpose(1, 0, 2)
                * (np.sqrt(self._mass) / totals)[..., None]
            )
            hessians[fits] -= means.transpose(0, 2, 1) @ means
        return hessians

    def hessian_root(self, Z: Array, eta: Array) -> Array:
        _, risk, totals = self._risks(eta)
        shares = self._step_sums(risk, np.eye(len(Z))) * (np.sqrt(self._mass) / totals)[:, None]
        spread, axes = np.linalg.eigh(np.diag(self.curvature(eta)) - shares.T @ shares)
        return (axes * np.sqrt(np.maximum(spread, 0.0))).T @ Z

    def fisher_gradient(self, Z: Array, eta: Array) -> Array:
        """Each step adds its mass times the variance of Z in its risk set, and a row moves that variance
        by its share times (its squared distance from the mean, less the variance)."""
        _, risk, totals = self._risks(eta)
        hazard, squares = self._mass / totals, np.vecdot(Z, Z)
        means = self._step_sums(risk, Z) / totals[:, None]
        rest = 2 * np.vecdot(means, means) - self._step_sums(risk * squares) / totals
        across = np.vecdot(Z, self._exposure(means * hazard[:, None]))
        return risk * (squares * self._exposure(hazard) - 2 * across + self._exposure(rest * hazard))

    def identifying_gram(self, X: Columns, columns: Array | None = None) -> Array:
        """Only differences within risk sets count, so this is the Hessian where all risks are equal."""
        flat = -self.with_offset(np.zeros(len(self.y)))
        gram = self.hessian(X, flat, columns=columns)
        squares = X.squared_norms(self.curvature(flat))
        varies = gram.diagonal() > 1e-12 * (squares if columns is None else squares[columns])
        return gram * np.outer(varies, varies)

    def with_strata_repeated(self, times: Array) -> tuple[Array, Self]:
        """Each row so many times, the copies in strata of their own; and the rows that they are."""
        rows = np.repeat(np.arange(len(times)), times)
        copies = self.take(rows)
        assert copies.strata is not None
        copies.strata = copies.strata * times.max() + np.arange(len(rows)) - (np.cumsum(times) - times)[rows]
        copies._prepare()
        return rows, copies

    def scores(self, Z: Array, eta: Array) -> Array:
        """Minus the weighted score residuals."""
        _, risk, totals = self._risks(eta)
        hazard = self._mass / totals
        means = self._step_sums(risk, Z) / totals[:, None]
        mean_at_death = self._per_time(means * self._mass[:, None]) / self._per_time(self._mass)[:, None]
        observed = self._event_weights[:, None] * (Z - self.sets.at_death(mean_at_death))
        expected = Z * self._exposure(hazard)[:, None] - self._exposure(means * hazard[:, None])
        return risk[:, None] * expected - observed

    def information_times(self, changes: Array, eta: Array) -> Array:
        _, risk, totals = self._risks(eta)
        hazard = self._mass / totals
        means = self._step_sums(risk, changes.T) / totals[:, None]
        return risk * (changes * self._exposure(hazard) - self._exposure(means * hazard[:, None]).T)

    def log_cumulative_hazard(self, eta: Array) -> Array:
        """At each event time, for eta + offset = 0; in logs, since raw covariates can put that far off."""
        totals = self._risks(eta)[2]
        return np.log(self.sets.cumulative(self._per_time(self._mass / totals))) - self.with_offset(eta).max()

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        value = self.evaluate(eta)[0]
        return float(-self.total * (value + self.saturated + self._mass.sum() * np.log(self.total)))

    def initial_eta(self) -> float:
        return 0.0

    def pearson(self, eta: Array, n_params: float) -> float:
        return 1.0

    def information_count(self) -> float:
        return float(self.freq @ self.status)

    def events(self) -> Array:
        return self.status > 0
