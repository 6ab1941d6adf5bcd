"""The loss between the places where it was measured, and how wrong that guess may be.

At an anchor the value and the gradient are known; at a site the Hessian too. Elsewhere the gradient is
that of the nearby anchors, carried on by the Hessian of the nearby sites. Their weights fall off smoothly
with distance, because a solver would stall at a jump. Distances are changes in the linear predictor, in
units over which a row's curvature changes by about its own size.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from penreg._typing import Array

_LEAST_WEIGHT = 1e-3  # of the nearest one's
_BLENDED_COLUMNS = 48  # up to here, a Hessian for each fit costs less than a product for each site
_FEW_VECTORS = 6  # up to here, products by one vector at a time are quicker: they read half the matrix
_HOPELESS = 1e3  # times the lowest value: a place that no descent accepts, and that would spoil any blend
_STIFFENING = 0.2
_MOST_SITE_BYTES, _LEAST_SITES = 2**30, 4


class Measured(NamedTuple):
    """At some places, of which the first few are sites. An infinite value is outside the link's range."""

    values: Array
    gradients: Array
    hessians: Array
    lifts: Array | None  # what keeps the working Hessians positive
    curvatures: Array  # the rows' mean, at each site
    sizes: Array  # `Objective.gradient_size`, at each site


class Guess(NamedTuple):
    values: Array
    gradients: Array
    errors: Array  # of the gradients, as they are likely to be
    worst_errors: Array  # with the slack
    distances: Array  # to the nearest anchor


def squared_distances(first: Array, second: Array) -> Array:
    lengths = np.vecdot(first, first)[:, None] + np.vecdot(second, second)
    squares = lengths - 2 * first @ second.T
    rows, others = np.nonzero(squares <= 1e-10 * lengths)  # there the difference has lost its digits
    gaps = first[rows] - second[others]
    squares[rows, others] = np.vecdot(gaps, gaps)
    return squares


def _between_pairs(places: Array) -> Array:
    """The squared distance from each place to each later one, and inf elsewhere."""
    return squared_distances(places, places) + np.tril(np.full(len(places), np.inf))


def _weights(squares: Array) -> Array:
    """Shepard's, by the inverse sixth power of the distance."""
    ratios = (squares.min(axis=1, keepdims=True) + 1e-200) / (squares + 1e-200)
    weights = np.maximum(ratios * ratios * ratios - _LEAST_WEIGHT, 0.0)
    return weights / weights.sum(axis=1, keepdims=True)


def _times_symmetric(steps: Array, matrix: Array) -> Array:
    vectors = steps.reshape(-1, len(matrix))
    if len(vectors) > _FEW_VECTORS:
        return (vectors @ matrix).reshape(steps.shape)
    return np.reshape([blas.dsymv(1.0, matrix.T, vector) for vector in vectors], steps.shape)


class Anchors:
    def __init__(self, metric: Array, unit: float, slack: float) -> None:
        """`slack` is how far off, as a share, a Hessian may be even at its own site."""
        p = len(metric)
        self._root = np.linalg.cholesky(metric + 1e-9 * np.eye(p)) / unit
        self._metric, self.unit, self.slack = metric, unit, slack
        self._most_sites = max(_LEAST_SITES, _MOST_SITE_BYTES // (8 * p**2))
        self.coefs, self.places, self.gradients, self.sites = np.zeros((4, 0, p))
        self.values, self.curvatures, self.sizes = np.zeros((3, 0))
        self._hessians: list[Array] = []
        self._lifts: list[Array] = []

    def without_any(self, slack: float) -> "Anchors":
        """For another loss of the same rows."""
        return Anchors(self._metric, self.unit, slack)

    def place(self, coefs: Array) -> Array:
        return blas.dtrmv(self._root.T, coefs[0])[None] if len(coefs) == 1 else coefs @ self._root

    def add(self, coefs: Array, found: Measured) -> None:
        places, count = self.place(coefs), len(found.hessians)
        is_inside = np.isfinite(found.values) & np.isfinite(found.gradients).all(axis=1)
        self.coefs, self.places = np.vstack([self.coefs, coefs]), np.vstack([self.places, places])
        self.values = np.append(self.values, np.where(is_inside, found.values, np.inf))
        self.gradients = np.vstack([self.gradients, np.where(is_inside[:, None], found.gradients, 0.0)])
        self._is_usable = np.isfinite(self.values) & (self.values <= _HOPELESS * np.abs(self.values[0]))
        self._is_usable[np.argmin(self.values)] = np.isfinite(self.values.min())
        new = self._is_usable[-len(coefs) :][:count] & np.isfinite(found.hessians).all(axis=(1, 2))
        sites = np.vstack([self.sites, places[:count][new]])
        kept = self._sites_to_keep(sites)
        old, new = kept[: len(self.sites)], np.flatnonzero(new)[kept[len(self.sites) :]]
        self.sites = sites[kept]
        self._hessians = [*compress(self._hessians, old), *(found.hessians[site].copy() for site in new)]
        self.curvatures = np.append(self.curvatures[old], found.curvatures[new])
        self.sizes = np.append(self.sizes[old], found.sizes[new])
        if found.lifts is not None:
            self._lifts = [*compress(self._lifts, old), *(found.lifts[site].copy() for site in new)]

    def _sites_to_keep(self, sites: Array) -> Array:
        """Where there are too many, the older one of the closest pair goes."""
        kept = np.ones(len(sites), dtype=bool)
        if len(sites) > self._most_sites:
            squares = _between_pairs(sites)
            for _ in range(len(sites) - self._most_sites):
                older = int(squares.min(axis=1).argmin())
                kept[older], squares[older], squares[:, older] = False, np.inf, np.inf
        return kept

    @property
    def spacing(self) -> float:
        """How far from the others a new site must be to be worth the one that it displaces."""
        return (
            float(np.sqrt(_between_pairs(self.sites).min())) if len(self.sites) >= self._most_sites else 0.0
        )

    def to_sites(self, places: Array) -> Array:
        """The distance to the nearest."""
        if not len(self.sites):
            return np.full(len(places), np.inf)
        return np.sqrt(squared_distances(places, self.sites).min(axis=1))

    def site_weights(self, coefs: Array) -> Array:
        return _weights(squared_distances(self.place(coefs), self.sites))

    def hessians(self, weights: Array, is_working: bool = False) -> Array:
        used = np.flatnonzero(weights.any(axis=0))
        found = np.zeros((len(weights), *self._metric.shape))
        for each in [self._hessians, self._lifts][: 1 + (is_working and len(self._lifts) > 0)]:
            if len(weights) > 1 or found.shape[1] <= _BLENDED_COLUMNS:
                stacked = np.reshape([each[site] for site in used], (-1, *self._metric.shape))
                found += np.tensordot(weights[:, used], stacked, 1)
                continue
            for site in used:  # in place, since a copy of a large one costs more than the sum
                blas.daxpy(each[site].ravel(), found.ravel(), a=weights[0, site])
        return found

    def _times_hessians(self, weights: Array, steps: Array) -> Array:
        """For the `steps` (fits, 2, p)."""
        if steps.shape[2] <= _BLENDED_COLUMNS:
            return steps @ self.hessians(weights)
        pushed = np.zeros_like(steps)
        for site in np.flatnonzero(weights.any(axis=0)):
            fits = np.flatnonzero(weights[:, site])
            product = _times_symmetric(steps[fits], self._hessians[site])
            pushed[fits] += weights[fits, site, None, None] * product
        return pushed

    def guess(self, coefs: Array) -> Guess:
        places = self.place(coefs)
        squares = squared_distances(places, self.places)
        nearest = squares.shape[1] - 1 - squares[:, ::-1].argmin(axis=1)
        distances, is_usable = np.sqrt(squares.min(axis=1)), self._is_usable[nearest]
        # Beside an anchor that is not usable, the answer is that anchor's.
        values, gradients = self.values[nearest], self.gradients[nearest]
        changes = distances * self.unit * self.curvatures[:1].sum()
        errors = np.where(distances > 0, changes + 1e-300, 0.0)
        if is_usable.any() and len(self.sites):
            squares = np.where(self._is_usable, squares[is_usable], np.inf)
            found = self._blend(
                _weights(squares), *(a[is_usable] for a in (coefs, places, nearest, distances))
            )
            values[is_usable], gradients[is_usable], errors[is_usable] = found
        return Guess(values, gradients, errors, errors + self.slack * changes, distances)

    def _blend(
        self, weights: Array, coefs: Array, places: Array, nearest: Array, distances: Array
    ) -> tuple[Array, Array, Array]:
        used = np.flatnonzero(weights.any(axis=0))
        weights, anchors, slopes = weights[:, used], self.coefs[used], self.gradients[used]
        origins, mean_slopes = weights @ anchors, weights @ slopes
        steps = np.stack([coefs - origins, coefs - self.coefs[nearest]], axis=1)
        to_sites = squared_distances((places + weights @ self.places[used]) / 2, self.sites)
        pushed = self._times_hessians(_weights(to_sites), steps)
        if self.slack:
            # A robust loss may be straight at a site, but it bends again further on, and has a minimum.
            stiffening = _STIFFENING * self.curvatures[0] * np.minimum(distances, 1.0)
            pushed += stiffening[:, None, None] * _times_symmetric(steps, self._metric)
        gradients = mean_slopes + pushed[:, 0]
        # From each anchor by the trapezoid rule.
        rise = (
            np.vecdot(gradients, steps[:, 0])
            + np.vecdot(mean_slopes, coefs)
            - weights @ np.vecdot(slopes, anchors)
        )
        doubt = np.minimum(np.sqrt(to_sites.min(axis=1)), 2.0)
        bend = np.abs(np.vecdot(steps[:, 1], pushed[:, 1])) / self.unit
        errors = (np.abs(pushed[:, 1]).max(axis=1) * doubt + bend) * np.exp(np.minimum(distances, 30.0)) / 2
        return weights @ self.values[used] + rise / 2, gradients, errors
