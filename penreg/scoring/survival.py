"""What happened by a horizon, where some rows were censored before it, independently of their risks."""

import numpy as np

from penreg._typing import Array
from penreg.losses.cox import CoxLoss
from penreg.losses.risk_sets import RiskSets
from penreg.scoring.measure import UNDEFINED, Measure, mean_of


class KaplanMeier:
    """Up to the horizon, in each of some `groups` of the rows."""

    def __init__(self, loss: CoxLoss, horizon: float, groups: Array, count: int) -> None:
        self.loss, self.groups, self.died = loss, groups, (loss.status > 0) & (loss.y <= horizon)
        self.sets = sets = RiskSets(loss.y, self.died, groups, loss.entry)
        self.at_risk, self.deaths = sets.at_risk(loss.weights), sets.dying(loss.weights)
        self.log_steps = np.log(np.maximum(1 - self.deaths / self.at_risk, 1e-15))
        self.survival = np.exp(np.bincount(sets.strata, self.log_steps, count))

    @property
    def influence(self) -> Array:
        """Of each row on its own group's risk; the sum of its squares is Greenwood's variance."""
        left = self.at_risk * np.exp(self.log_steps)
        residuals = self.sets.at_death(1 / left) - self.sets.while_at_risk(self.deaths / self.at_risk / left)
        return self.survival[self.groups] * self.loss.weights * residuals


def brier_score(loss: CoxLoss, risks: Array, horizon: float) -> Measure:
    """Graf et al.'s (1999). A row's weight over the chance of not being censored is its share of the
    Kaplan-Meier curve's drop at its event, or of what is left at the horizon."""
    curve = KaplanMeier(loss, horizon, np.zeros(len(risks), dtype=int), 1)
    before = np.exp(np.cumsum(curve.log_steps) - curve.log_steps)
    survived = (loss.y >= horizon) & ~curve.died & (True if loss.entry is None else loss.entry < horizon)
    inflation = curve.sets.at_death(before / curve.at_risk)
    if survived.any():
        inflation[survived] = curve.survival[0] / loss.weights[survived].sum()
    elif curve.survival[0] > 1e-12:  # nobody was followed so long
        return UNDEFINED
    errors = (curve.died - risks) ** 2
    value = mean_of(inflation * errors, loss.weights).value
    return Measure(value, loss.weights * inflation * (errors - value))  # the weights always add up to 1
