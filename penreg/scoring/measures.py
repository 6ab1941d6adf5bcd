"""The measures that apply to each kind of outcome, from a forecast of some rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax, xlogy

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.binomial import BinomialLoss
from penreg.losses.cox import CoxLoss
from penreg.losses.ordinal import OrdinalLoss
from penreg.losses.quantile import QuantileLoss
from penreg.scoring.calibration import slope_and_intercept
from penreg.scoring.concordance import area_under_curve, concordance
from penreg.scoring.measure import UNDEFINED, Measure, mean_of
from penreg.scoring.predictor import Forecast
from penreg.scoring.survival import brier_score

_LINE = ("calibration_slope", "calibration_intercept")
REPORTED = {
    "numbers": ("deviance", "rmse", "r2", *_LINE),
    "quantile": ("deviance", *_LINE),
    "binary": ("deviance", "c", "brier", *_LINE),
    "classes": ("deviance", "c", "brier", _LINE[0]),
    "survival": ("deviance", "c", "brier", _LINE[0]),
}
_FOR_PROBABILITIES = ("deviance", "mse", "mae", "auc", "brier", "c", "error")
FOR_TUNING = {
    "numbers": ("deviance", "mse", "mae"),
    "quantile": ("deviance", "mse", "mae"),
    "binary": _FOR_PROBABILITIES,
    "classes": _FOR_PROBABILITIES,
    "survival": ("deviance", "brier", "c"),
}
HIGHER_IS_BETTER = ("auc", "c")
_TIED = 1e-9  # so that rounding does not pick the class in an empty model of balanced classes


def kind_of(loss: Loss) -> str:
    """Shares of unknown totals count as numbers."""
    if loss.has_risk_sets or loss.has_classes:
        return "survival" if loss.has_risk_sets else "classes"
    if isinstance(loss, BinomialLoss) and (loss.has_events or loss.trials is not None):
        return "binary"
    return "quantile" if isinstance(loss, QuantileLoss) else "numbers"


@dataclass(frozen=True, eq=False)
class Measures:
    """Each is the property of its name. C compares only rows that share one of the `folds`."""

    loss: Loss
    forecast: Forecast
    horizon: float | None = None
    folds: Array | None = None
    with_influence: bool = False  # False may leave it out where it is costly

    def __getitem__(self, name: str) -> Measure:
        with np.errstate(all="ignore"):
            return getattr(self, name)

    @cached_property
    def observed(self) -> Array:
        """In the shape of what was expected."""
        loss = self.loss
        return (
            1.0 * (loss.y == np.arange(len(self.forecast.expected))[:, None]) if loss.has_classes else loss.y
        )

    def _mean(self, values: Array) -> Measure:
        """Summed over any classes."""
        return mean_of(np.atleast_2d(values).sum(axis=0), self.loss.weights)

    @property
    def deviance(self) -> Measure:
        loss, y = self.loss, self.loss.y
        if isinstance(loss, CoxLoss):
            influence = self._mean(2 * loss.row_influence(self.forecast.eta)).influence
            return Measure(2 * float(loss.evaluate(self.forecast.eta)[0]), influence)
        # Counts of trials are scored trial by trial, however they are grouped.
        within = 0.0 if loss.trials is None else -xlogy(y, y) - xlogy(1 - y, 1 - y)
        return self._mean(2 * (self.forecast.losses + within))

    @property
    def mse(self) -> Measure:
        return self._mean((self.observed - self.forecast.expected) ** 2)

    @property
    def mae(self) -> Measure:
        return self._mean(np.abs(self.observed - self.forecast.expected))

    @property
    def rmse(self) -> Measure:
        root = np.sqrt((squared := self.mse).value)
        return Measure(root, squared.influence / (2 * root))

    @property
    def r2(self) -> Measure:
        y, error = self.loss.y - self.loss.y[0], self.mse
        if not (total := self._mean((y - self.loss.weights @ y) ** 2)).value > 0:
            return UNDEFINED
        left = error.value / total.value
        return Measure(1 - left, (left * total.influence - error.influence) / total.value)

    @property
    def brier(self) -> Measure:
        loss, chances = self.loss, self.forecast.expected
        if isinstance(loss, CoxLoss):
            return UNDEFINED if self.horizon is None else brier_score(loss, chances, self.horizon)
        # Two classes have the binary score, as in scikit-learn.
        share = 0.5 if loss.has_classes and len(chances) == 2 else 1.0
        return self._mean(share * (self.observed * (1 - chances) ** 2 + (1 - self.observed) * chances**2))

    @property
    def error(self) -> Measure:
        """The share of the rows that are not in their most probable class. A tie counts as a random guess."""
        observed, chances = self.observed, self.forecast.expected
        if not self.loss.has_classes:
            observed, chances = (np.array([1 - each, each]) for each in (observed, chances))
        is_best = chances >= chances.max(axis=0) - _TIED
        return self._mean(observed * (1 - is_best / is_best.sum(axis=0)))

    @property
    def c(self) -> Measure:
        """Pairs are formed within folds: between them, the fits' differences would bias it downwards."""
        loss, folds, risk = self.loss, self.folds, self.loss.with_offset(self.forecast.eta)
        if isinstance(loss, CoxLoss):
            strata = loss.set_strata
            if folds is not None:
                strata = folds if strata is None else strata * (folds.max() + 1) + folds
            return concordance(
                risk, loss.y, loss.status, loss.weights, strata, loss.entry, self.with_influence
            )
        if isinstance(loss, OrdinalLoss):
            return concordance(
                risk, -loss.y, np.ones(len(risk)), loss.weights, folds, None, self.with_influence
            )
        if not loss.has_classes:
            return area_under_curve(risk, loss.y, loss.weights, folds)
        chances = softmax(np.where(self.forecast.expected > 0, risk, -np.inf), axis=0)  # eta may be levelled
        each = [area_under_curve(*pair, loss.weights, folds) for pair in zip(chances, self.observed)]
        if not (each := [area for area in each if not np.isnan(area.value)]):
            return UNDEFINED
        return Measure(*(np.mean(part, axis=0) for part in zip(*each)))

    auc = c

    @cached_property
    def _line(self) -> tuple[Measure, Measure]:
        return slope_and_intercept(self.loss, self.forecast.eta)

    @property
    def calibration_slope(self) -> Measure:
        return self._line[0]

    @property
    def calibration_intercept(self) -> Measure:
        return self._line[1]
