"""Means and centred products of columns, combined over partitions so that large means cancel nowhere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from penreg._typing import Array, DesignMatrix
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.standardize import Scaling, Standardized, cheapest_first, grouping_of, is_far
from penreg.objective.matrix import Matrix
from penreg.partitioned.sums import Range
from penreg.storage.kinds import storage_of

_COPY_TOLERANCE = 1e-13  # of 1 - |correlation|; a little above the rounding of a Gram matrix


def centred(X: DesignMatrix, centre: Array, gain: Array, far: Array, in_place: bool = False) -> Matrix:
    """(X - centre) * gain. Codes stay codes, and only their `far` columns are centred at once."""
    if (storage := storage_of(X)).is_dense:
        Z = np.subtract(X, centre, out=X if in_place else None)
        Z *= gain
        return Matrix(Z)
    return Matrix(storage.less(centre * far) if far.any() else X, centre * ~far, gain)


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean is `origin` + `excess`, which together hold twice the digits of one number."""

    total: float  # of the weights
    origin: Array
    excess: Array
    products: Array  # summed about the mean
    range: Range

    @classmethod
    def of(cls, X: DesignMatrix, weights: Array) -> "Moments":
        storage, total = storage_of(X), float(weights.sum())
        extremes = Matrix(X[storage.extreme_rows()])
        blocks = [Range.of(part.dense()) for _, part in extremes.in_blocks(X.shape[1])]
        span = sum(blocks[1:], blocks[0])
        is_constant = span.least == span.greatest
        origin = np.where(is_constant, span.least, storage.transposed_times(weights) / total)
        far = ~is_constant & is_far(origin, np.sqrt(np.abs(storage.squares(weights) / total - origin**2)))
        Z = centred(X, origin, 1.0 * ~is_constant, far)
        excess = Z.transposed_times(weights) / total
        return cls(total, origin, excess, Z.gram(weights) - total * np.outer(excess, excess), span)

    def __add__(self, other: "Moments") -> "Moments":
        """By the formula of Chan, Golub and LeVeque (1979)."""
        total, gap = self.total + other.total, (other.origin - self.origin) + (other.excess - self.excess)
        products = self.products + other.products
        products += np.outer(gap * (self.total * other.total / total), gap)
        excess = self.excess + gap * (other.total / total)
        return Moments(total, self.origin, excess, products, self.range + other.range)

    def take(self, columns: slice) -> "Moments":
        span = Range(self.range.least[columns], self.range.greatest[columns])
        return Moments(
            self.total, self.origin[columns], self.excess[columns], self.products[columns, columns], span
        )

    @property
    def mean(self) -> Array:
        return self.origin + self.excess

    @cached_property
    def sd(self) -> Array:
        sd = np.sqrt(np.maximum(self.products.diagonal() / self.total, 0.0))
        return np.where(sd > 1e-15 * np.abs(self.mean), sd, 0.0)

    def gram_about(self, centre: Array) -> Array:
        """The mean products of the columns less the `centre`."""
        gap = (self.origin - centre) + self.excess
        return self.products / self.total + np.outer(gap, gap)


def _copies(gram: Array, scaling: Scaling) -> dict[int, int]:
    """Each column that is a multiple of another, with the one of them that is cheapest to use."""
    columns = np.flatnonzero(scaling.comparable)
    lengths = np.sqrt(gram.diagonal()[columns])
    alike = np.abs(gram[np.ix_(columns, columns)]) > (1 - _COPY_TOLERANCE) * np.outer(lengths, lengths)
    copies = {}
    for row in np.flatnonzero(alike.sum(axis=1) > 1):
        if (first := cheapest_first(columns[alike[row]], scaling.cost)[0]) != columns[row]:
            copies[int(columns[row])] = int(first)
    return copies


def standardized_by(moments: Moments, spec: PenaltySpec, drops_copies: bool) -> Standardized:
    """What `standardize` makes of the rows, without any values."""
    mean, sd, is_centred = moments.mean, moments.sd, bool(spec.intercept.any())
    covariance = moments.products / moments.total * np.outer(sd > 0, sd > 0)
    gram = covariance if is_centred else covariance + np.outer(mean, mean)
    grouping, new_mean, new_sd = grouping_of(spec, lambda some: gram[np.ix_(some, some)]), mean, sd
    if (transform := grouping.transform) is not None:
        gram, new_mean = (gram @ transform).T @ transform, mean @ transform
        new_sd = np.sqrt(np.maximum(((covariance @ transform).T @ transform).diagonal(), 0.0))
    scaling = Scaling(spec, grouping, new_mean, new_sd, is_centred)
    return scaling.standardized(mean, sd, _copies(gram, scaling), drops_copies)
