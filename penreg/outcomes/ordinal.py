"""A response of ordered grades."""

import numbers
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Observations
from penreg.losses.cumulative import LINKS
from penreg.losses.ordinal import OrdinalLoss
from penreg.outcomes.classes import ClassOutcome, Effects


@dataclass(eq=False)
class OrdinalOutcome(ClassOutcome):
    """Its K - 1 etas are the thresholds less x'b."""

    link_name: str
    classes: list[object] = field(default_factory=list)

    title, loss_class, has_intercept = "Penalized ordinal regression", OrdinalLoss, False
    needs_all_rows = "it estimates the thresholds anew from the rows at every step"

    @property
    def ratio(self) -> str | None:
        return "odds ratio" if self.link_name == "logit" else None

    def loss(self, observations: Observations) -> OrdinalLoss:
        return OrdinalLoss(self.link_name, observations.y, **observations.loss_rows())

    def order_of(self, column: pd.Series, what: str) -> list[object]:
        levels = columns.levels_of(column)
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            return levels
        if all(isinstance(level, numbers.Real | np.bool_) for level in levels):
            return sorted(levels)
        raise ValueError(
            f"{what} has no order: its values are {listing(levels)}. Give them from the lowest grade to the "
            "highest, as in pandas.Categorical(y, ['low', 'medium', 'high'], ordered=True) or, in a formula, "
            "C(y, levels=['low', 'medium', 'high']). For classes with no order, use penreg.mnlogit."
        )

    def effects(self, parameters: Array, p: int) -> Effects:
        count = len(self.classes) - 1
        patterns = np.vstack([-np.ones(count), np.eye(count)])[np.maximum(parameters - p + 1, 0)]
        return Effects(np.minimum(parameters, p), patterns)

    def probabilities(self, etas: Array) -> Array:
        ends = np.pad(etas, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        with np.errstate(all="ignore"):
            shares = np.exp(LINKS[self.link_name].log_probability(ends[:, 1:], ends[:, :-1]))
        return np.where(np.isnan(shares) & ~np.isnan(etas[:, :1]), 0.0, shares)

    def probability_slopes(self, etas: Array) -> Array:
        count = len(self.classes)
        signs = np.eye(count, count - 1) - np.eye(count, count - 1, -1)
        return LINKS[self.link_name].density(etas)[0][:, None, :] * signs

    def facts(self) -> list[tuple[str, str]]:
        grades = [str(each) for each in self.classes]
        shown = grades if len(grades) <= 5 else [*grades[:2], "...", grades[-1]]
        return [("Grades", " < ".join(shown)), ("Link", self.link_name)]
