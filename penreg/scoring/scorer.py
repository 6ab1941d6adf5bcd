"""All that is reported of one forecast: its measures, and its calibration in groups of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.absorption.effects import FixedEffects
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.losses.quantile import QuantileLoss
from penreg.losses.squared import SquaredLoss
from penreg.objective.base import Dependence
from penreg.scoring.measures import REPORTED, Measures, kind_of
from penreg.scoring.predictor import Forecast
from penreg.scoring.survival import KaplanMeier

# The plot has the usual tenths of the rows, or fewer groups if each would have less than this.
_MOST_GROUPS, _FEWEST_GROUPS, _ROWS_PER_GROUP, _EVENTS_PER_GROUP = 10, 3, 30, 10
_PROBABILITIES = ("binary", "classes", "survival")


class Scores(NamedTuple):
    """The arrays of the curves have the shape (classes or 1, groups), and NaN for an empty group."""

    values: Array
    errors: Array
    predicted: Array
    observed: Array
    observed_errors: Array


@dataclass(frozen=True, eq=False)
class Scored:
    """Some rows with their forecast. The arrays have an entry for each."""

    loss: Loss
    forecast: Forecast
    dependence: Dependence | None = None  # None if no errors are wanted
    codes: Array | None = None  # of absorbed effects to take out of both the response and the forecast
    folds: Array | None = None

    def known(self) -> "Scored":
        """Without the rows that have no forecast, and net of any effects."""
        own, rows = self, np.flatnonzero(self.forecast.is_known)
        if not len(rows):
            raise ValueError(
                "No row can be scored: each has an imputed response, or a level that the fit has not seen."
            )
        if len(rows) < len(self.loss.y):
            codes, folds = (None if each is None else each[rows] for each in (self.codes, self.folds))
            dependence = self.dependence and self.dependence.on_rows(rows)
            own = Scored(self.loss.take(rows), self.forecast.take(rows), dependence, codes, folds)
        if own.codes is None:
            return own
        loss, effects = own.loss, FixedEffects(own.codes, own.loss.weights, own.loss.freq)
        both = np.column_stack([loss.net_y, own.forecast.eta])
        y, eta = effects.residuals(both - both[0]).T
        net = SquaredLoss(y, loss.freq, loss.var_weights)
        return replace(own, loss=net, forecast=Forecast(eta, eta, net.row_loss(eta)[0]), codes=None)

    def errors(self, influence: Array) -> Array:
        """Of the columns of `influence` (n, k)."""
        if self.dependence is None:
            return np.full(influence.shape[1], np.nan)
        units = self.dependence.units(self.loss.nobs)
        return np.sqrt(self.dependence.variances(influence, self.loss.freq) * np.divide(units, units - 1))


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores every forecast alike, so that those of resamples can be compared."""

    kind: str
    names: tuple[str, ...]
    horizon: float | None
    cuts: Array  # (curves, groups - 1), between the groups' predictions
    null_deviance: float  # in the first rows

    @classmethod
    def suited_to(cls, first: Scored, horizon: float | None) -> "Scorer":
        first = first.known()
        loss, kind, events = first.loss, kind_of(first.loss), first.loss.event_count()
        names = tuple(x for x in REPORTED[kind] if x != "brier" or kind != "survival" or horizon is not None)
        count = min(loss.nobs / _ROWS_PER_GROUP, np.inf if events is None else events / _EVENTS_PER_GROUP)
        shares = np.linspace(0, 1, int(np.clip(count, _FEWEST_GROUPS, _MOST_GROUPS)) + 1)[1:-1]
        cuts = np.array([_cuts(each, loss.freq, shares) for each in np.atleast_2d(first.forecast.expected)])
        return cls(kind, names, horizon, cuts, _null_deviance(loss))

    def __call__(self, scored: Scored) -> Scores:
        scored = scored.known()
        loss = scored.loss
        measures = Measures(loss, scored.forecast, self.horizon, scored.folds, scored.dependence is not None)
        each = [measures[name] for name in self.names]
        values = np.array([measure.value for measure in each])
        values[self.names.index("deviance")] += self.null_deviance - _null_deviance(loss)
        with np.errstate(all="ignore"):
            errors = scored.errors(np.column_stack([np.broadcast_to(x.influence, len(loss.y)) for x in each]))
            pairs = zip(np.atleast_2d(scored.forecast.expected), np.atleast_2d(measures.observed), self.cuts)
            curves = np.array([self._curve(scored, *pair) for pair in pairs])
        return Scores(values, errors, *curves.swapaxes(0, 1))

    def _curve(self, scored: Scored, expected: Array, observed: Array, cuts: Array) -> Array:
        """Each group's mean prediction, what was observed in it, and the error of that."""
        loss, count = scored.loss, len(cuts) + 1
        if np.isnan(expected).any():
            return np.full((3, count), np.nan)
        groups = np.searchsorted(cuts, expected)
        members = groups[:, None] == np.arange(count)
        shares = loss.weights[:, None] * members / (loss.weights @ members)
        predicted = expected @ shares
        if isinstance(loss, CoxLoss) and self.horizon is not None:
            curve = KaplanMeier(loss, self.horizon, groups, count)
            seen, influence = 1 - curve.survival + 0 * predicted, members * curve.influence[:, None]
        elif isinstance(loss, QuantileLoss):
            misses, sparsities = np.transpose([_quantile_miss(loss, expected, each) for each in members.T])
            seen, influence = predicted + misses, shares * sparsities * np.sqrt(loss.q * (1 - loss.q))
            influence *= np.where(observed - expected > misses[groups], 1.0, -1.0)[:, None]
        else:
            seen = observed @ shares
            influence = shares * ((observed - expected)[:, None] - (seen - predicted))
        errors = scored.errors(np.nan_to_num(influence))
        if self.kind in _PROBABILITIES:  # a group without events is not known exactly
            counts = loss.freq * (1.0 if loss.trials is None else loss.trials)
            errors = np.maximum(
                errors, np.sqrt(np.abs(predicted * (1 - predicted)) * ((1 / counts) @ shares**2))
            )
        return np.array([predicted, seen, errors])


def _cuts(expected: Array, freq: Array, shares: Array) -> Array:
    """Halfway between distinct values, so that the rows of one pattern stay together in a resample."""
    values, kinds = np.unique(expected, return_inverse=True)
    below = np.searchsorted(np.cumsum(np.bincount(kinds, freq)), shares * freq.sum())
    return (values[below] + np.append(values, np.inf)[below + 1]) / 2


def _null_deviance(loss: Loss) -> float:
    """A Cox deviance is measured from this, since a resample's ties and its number of events move both."""
    return 2 * float(loss.evaluate(np.zeros(len(loss.y)))[0]) if loss.has_risk_sets else 0.0


def _quantile_miss(loss: QuantileLoss, expected: Array, is_member: Array) -> tuple[float, float]:
    """The quantile of some rows' residuals, and one over their density there."""
    if not is_member.any():
        return np.nan, np.nan
    own = QuantileLoss(loss.q, loss.scale, (loss.y - expected)[is_member], freq=loss.freq[is_member],
                       var_weights=loss.var_weights[is_member])  # fmt: skip
    miss = own.initial_eta()
    return miss, 1 / own.curvature(np.full(len(own.y), miss)).sum()
