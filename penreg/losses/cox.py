"""Minus the log partial likelihood of the Cox model."""

import copy
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.losses.base import Columns, Curvature, Loss
from penreg.losses.risk_sets import RiskSets

# Fits share one pass over the risk sets where most of a pass is Python's time.
_LEAST_BATCH, _MOST_BATCHED_ROWS, _BATCH_CELLS = 4, 2000, 2**16
_LEAST_ROWS_APART = 1500  # from so many, stacked imputations are quicker one by one, in the cache


class Baseline(NamedTuple):
    """The cumulative hazard at each event time of each stratum; in logs, as it may be far from 1."""

    times: Array
    strata: Array
    log_hazard: Array

    def log_hazard_at(self, stratum: int, times: Array) -> Array:
        inside = self.strata == stratum
        steps = np.concatenate([[-np.inf], self.log_hazard[inside]])
        return steps[np.searchsorted(self.times[inside], times, side="right")]


class CoxLoss(Loss):
    """sum over steps of mass * log(at_risk - fraction * dying) - sum over events of weight * eta.

    Breslow's rule has one step an event time, with fraction 0. Efron's has d steps for d tied
    events, with the fractions 0, 1/d, ... The value is measured from the saturated model's.

    Where completed data sets are stacked, `imputation` numbers each row's, and each has its own risk sets.
    """

    has_row_terms = False
    has_baseline = has_risk_sets = True
    _row_arrays = (*Loss._row_arrays, "status", "strata", "entry", "imputation")
    imputation: Array | None = None

    def __init__(
        self, time: Array, status: Array, strata: Array | None, entry: Array | None, ties: str,
        imputation: Array | None = None, **rows: Array | None,
    ) -> None:  # fmt: skip
        self.imputation = imputation
        self.status, self.strata, self.entry, self.ties = status, strata, entry, ties
        super().__init__(time, **rows)

    def _prepare(self) -> None:
        super()._prepare()
        self._copies, self.set_strata = 1, self.strata
        if self.imputation is not None:
            numbers, own = np.unique(self.imputation, return_inverse=True)
            self._copies = len(numbers)
            self.set_strata = own if self.strata is None else self.strata * self._copies + own
        self.sets = sets = RiskSets(self.y, self.status > 0, self.set_strata, self.entry)
        self._event_weights = self.weights * self.status
        deaths = sets.dying(self.weights)
        steps = np.ones(sets.count, dtype=np.intp)
        if self.ties == "efron":
            counts = (self.freq * self._copies).round(9)
            counts = counts if (counts == np.round(counts)).all() else np.ones_like(counts)
            steps = np.round(sets.dying(counts)).astype(np.intp)
        self._step_time = np.repeat(np.arange(sets.count), steps)
        self._first_step = np.cumsum(steps) - steps
        tied = steps[self._step_time]
        self._fraction = (np.arange(len(tied)) - self._first_step[self._step_time]) / tied
        self._mass = deaths[self._step_time] / tied
        self._has_ties = len(tied) > sets.count
        self.saturated = float(self._mass @ np.log(deaths[self._step_time] * (1 - self._fraction)))
        self._parts = self._imputations_apart()

    def _imputations_apart(self) -> list[tuple[slice, float, "CoxLoss"]]:
        """Each one's rows, share of the weight, and loss without the offset; none if they are small."""
        if self.imputation is None or self._copies == 1 or len(self.y) < _LEAST_ROWS_APART * self._copies:
            return []
        alone, parts = copy.copy(self), []
        alone.offset, alone.imputation, alone.freq = None, None, (self.freq * self._copies).round(9)
        for first, end in pairwise([0, *np.flatnonzero(np.diff(self.imputation)) + 1, len(self.y)]):
            rows = slice(first, end)
            parts.append((rows, float(self.weights[rows].sum()), alone.take(np.arange(first, end))))
        return parts if len(parts) == self._copies else []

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
        if self._parts:
            eta, value, gradient = self.with_offset(eta), np.zeros(eta.shape[:-1]), np.empty(eta.shape)
            for rows, share, part in self._parts:
                own, slopes = part.evaluate(eta[..., rows])
                value, gradient[..., rows] = value + share * own, share * slopes
            return value, gradient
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
        if self._parts and X.storage.is_dense:
            eta = self.with_offset(eta)
            return np.sum(
                [share * x.hessian(X.rows(rows), eta[rows], kind, columns) for rows, share, x in self._parts],
                0,
            )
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

    def baseline(self, eta: Array) -> Baseline:
        """For eta + offset = 0. Of stacked imputations, it is the mean of theirs."""
        sets, steps = self.sets, self._per_time(self._mass / self._risks(eta)[2])
        if self._copies > 1:
            sets = RiskSets(sets.times, np.ones(sets.count, dtype=bool), sets.strata // self._copies, None)
            steps = sets.dying(steps) / self._copies
        with np.errstate(all="ignore"):
            return Baseline(
                sets.times, sets.strata, np.log(sets.cumulative(steps)) - self.with_offset(eta).max()
            )

    def row_influence(self, eta: Array) -> Array:
        """About what one more row like each would add to the summed loss."""
        eta, risk, totals = self._risks(eta)
        deaths = self._per_time(self._mass)
        at_risk = self._per_time(self._mass * np.log(totals)) / deaths - np.log(deaths)
        expected = self._expected_events(risk, totals) / self.weights
        return self.sets.at_death(at_risk) - self.status * eta + expected

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        level = self.saturated + self._mass.sum() * np.log(self.total * self._copies)
        return float(-self.total * (self.evaluate(eta)[0] + level))

    def initial_eta(self) -> float:
        return 0.0

    def pearson(self, eta: Array, n_params: float) -> float:
        return 1.0

    def information_count(self) -> float:
        return round(float(self.freq @ self.status), 9)

    def events(self) -> Array:
        return self.status > 0
