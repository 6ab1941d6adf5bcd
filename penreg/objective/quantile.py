"""The check loss's objective, whose scores have a known variance."""

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.quantile import QuantileLoss
from penreg.objective.base import Dependence, Place
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective


class QuantileObjective(RowObjective):
    loss: QuantileLoss

    def __init__(self, X: Matrix, loss: Loss, gram: Array | None = None) -> None:
        super().__init__(X, loss, gram)
        self.hessians_are_cheap = False  # each takes a bandwidth, and no batch of fits steps by them

    def score_covariance(self, at: Place, dependence: Dependence, inflation: Array | None = None) -> Array:
        """A row's score has the variance q (1 - q). Only the dependence between rows needs the residuals."""
        loss = self.loss
        squares = loss.weights**2 / loss.freq * (1.0 if inflation is None else inflation**2)
        if dependence.is_independent:
            return self.X.gram(loss.q * (1 - loss.q) * squares)
        # A row on the fit is as likely to have been above it as below, which its mean score does not show.
        is_on_fit = loss.sides(loss.with_offset(self.eta(at))) == 0
        return super().score_covariance(at, dependence) + self.X.gram(0.25 * squares * is_on_fit)

    def scores(self, at: Place, is_centred: bool = False) -> Array:
        """For the sandwich of a wide ridge, which may pass through every row: each has its expected size."""
        loss = self.loss
        sides = loss.sides(loss.with_offset(self.eta(at)))
        slopes = np.where(sides == 0, np.sqrt(loss.q * (1 - loss.q)), (sides < 0) - loss.q)
        return (loss.weights * slopes)[:, None] * self.X.dense()
