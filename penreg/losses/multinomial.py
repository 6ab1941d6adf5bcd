"""The multinomial logit, in which every class has a linear predictor of its own."""

import copy
from typing import Self

import numpy as np

from penreg._typing import Array
from penreg.losses.base import LogProbabilityLoss


def softmax(eta: Array) -> tuple[Array, Array]:
    """The probabilities of the classes along the last axis but one, and the log of their divisor."""
    top = eta.max(axis=-2, keepdims=True)
    shares = eta - top
    total = np.exp(shares, out=shares).sum(axis=-2, keepdims=True)
    shares /= total
    return shares, (np.log(total) + top)[..., 0, :]


class MultinomialLoss(LogProbabilityLoss):
    """`y` numbers the K classes, and `eta` has the shape (K, n) or (fits, K, n)."""

    has_row_terms = False
    has_classes = True

    def __init__(self, n_classes: int, y: Array, **rows: Array | None) -> None:
        self.n_classes = n_classes
        super().__init__(y, **rows)

    def _prepare(self) -> None:
        super()._prepare()
        self.etas_per_row = self.n_classes - 1
        self.own_cells = self.y.astype(int) * len(self.y) + np.arange(len(self.y))  # in a flattened eta

    def ranking(self) -> Array:
        """The classes that occur, the largest first. It does not depend on their labels."""
        present, first = np.unique(self.y.astype(int), return_index=True)
        return present[np.lexsort((first, -np.bincount(self.y.astype(int), self.freq)[present]))]

    def classes(self) -> Array:
        ranks, ranking = np.zeros(self.n_classes, dtype=int), self.ranking()
        ranks[ranking] = np.arange(len(ranking))
        return ranks[self.y.astype(int)]

    def ranked(self) -> Self:
        """With the classes that occur numbered by their `ranking`."""
        ranked = copy.copy(self)
        ranked.y = self.classes().astype(float)
        ranked.n_classes = int(ranked.y.max()) + 1
        ranked._prepare()
        return ranked

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        slope, log_total = softmax(eta)
        flat = (*eta.shape[:-2], eta.shape[-2] * eta.shape[-1])
        slope = slope.reshape(flat)
        slope[..., self.own_cells] -= 1.0
        return log_total - eta.reshape(flat)[..., self.own_cells], slope.reshape(eta.shape)

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        """Only the diagonal of each row's second derivatives, diag(p) - p p'."""
        shares = softmax(eta)[0]
        return (curvature := shares * (1 - shares)), curvature

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            value, slope = self.row_loss(eta)
            return value @ self.weights, np.multiply(slope, self.weights, out=slope)

    def initial_eta(self) -> float:
        return 0.0
