"""The data term: the mean loss as a function of the coefficients.

This is all that solvers, criteria and covariances know of the data. Every answer is a sum, or a largest
value, over the rows, so data that are stored in another way need only another subclass of `Objective`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Curvature, Likelihood
from penreg.objective.matrix import row_blocks
from penreg.objective.two_way import at_least_each_way, cells_of, cluster_sums, difference_root, two_way_rows

T = TypeVar("T")

MOST_KEPT_CELLS = 2**18  # fits times rows; beyond that, a fit's eta is made again when it is needed


class Point(NamedTuple):
    """A fit. An objective with rows keeps their eta and the gradient in it here, for its own use."""

    coef: Array
    value: float
    gradient: Array
    steps: int = 0
    eta: Array | None = None
    eta_gradient: Array | None = None

    def without_rows(self) -> "Point":
        return self._replace(eta=None, eta_gradient=None)


Place = Point | Array  # or just the coefficients
Scores = Callable[[Array | slice], Array]  # from some rows to their scores


class Dependence(NamedTuple):
    """Which rows' scores may be correlated: those in one cluster, or those up to `maxlags` apart."""

    clusters: Array | None = None
    maxlags: int | None = None
    crossed: Array | None = None  # a second way of clustering

    @property
    def is_independent(self) -> bool:
        return self.clusters is None and self.maxlags is None

    @property
    def ways(self) -> list[Array]:
        """The clusters whose variances are combined: none, one way, or two ways and their cells."""
        if self.clusters is None:
            return []
        if self.crossed is None:
            return [self.clusters]
        return [self.clusters, self.crossed, cells_of(self.clusters, self.crossed)]

    def on_rows(self, rows: Array) -> "Dependence":
        return self._replace(**{name: each[rows] for name, each in self._asdict().items() if np.ndim(each)})

    def units(self, nobs: float) -> float:
        """How many independent ones there are."""
        return nobs if self.clusters is None else min(len(np.unique(way)) for way in self.ways[:2])

    def variances(self, scores: Array, freq: Array) -> Array:
        """Of each column's summed `scores` (n, k), by itself."""
        parts = [Dependence(way) for way in self.ways] or [self]
        return at_least_each_way([(part.independent_rows(scores, freq) ** 2).sum(axis=0) for part in parts])

    def independent_rows(self, scores: Array, freq: Array) -> Array:
        """Rows R such that R'R estimates the variance of the summed `scores` (n, k).

        With two ways the rows are no clusters, and R is not linear in `scores`: pass the very combinations
        whose variance is wanted. The more of them, the more the repair of negative directions adds.
        """
        if sums := [cluster_sums(scores, way) for way in self.ways]:
            return sums[0] if len(sums) == 1 else two_way_rows(*sums)[0]
        if self.maxlags is None:
            return scores / np.sqrt(freq)[:, None]
        window = self.maxlags + 1
        return _moving_sums(np.pad(scores, ((window - 1, window - 1), (0, 0))), window)

    def _independent_blocks(self, scores_of: Scores, freq: Array, width: int) -> Iterator[Array]:
        """`independent_rows` in blocks of rows, so that the (n, width) scores are never made at once."""
        blocks = row_blocks(n := len(freq), width)
        if len(blocks) == 1:
            yield self.independent_rows(scores_of(blocks[0]), freq)
        elif self.crossed is not None:
            first, second, cells = (Dependence(way).covariance(scores_of, freq, width) for way in self.ways)
            yield difference_root(first + second, cells)[0]
        elif self.clusters is not None:
            yield from _cluster_blocks(scores_of, self.clusters, blocks)
        elif self.maxlags is None:
            yield from (self.independent_rows(scores_of(rows), freq[rows]) for rows in blocks)
        else:
            earlier = np.zeros((self.maxlags, width))
            for rows in blocks:
                after = np.zeros((self.maxlags * (rows.stop == n), width))
                scores = np.vstack([earlier, scores_of(rows), after])
                yield _moving_sums(scores, self.maxlags + 1)
                earlier = scores[len(scores) - self.maxlags :]

    def covariance(self, scores_of: Scores, freq: Array, width: int) -> Array:
        """Of the summed scores."""
        total = np.zeros((width, width))
        for rows in self._independent_blocks(scores_of, freq, width):
            total += rows.T @ rows
        return total


def _moving_sums(scores: Array, window: int) -> Array:
    """Products of moving sums over L + 1 rows weight lag l by 1 - l / (L + 1): Bartlett's kernel."""
    totals = np.cumsum(np.pad(scores, ((1, 0), (0, 0))), axis=0)
    return (totals[window:] - totals[:-window]) / np.sqrt(window)


def _cluster_blocks(scores_of: Scores, clusters: Array, blocks: list[slice]) -> Iterator[Array]:
    """The clusters' sums. With the rows sorted, only a block's last cluster can go on in the next."""
    order = np.argsort(clusters, kind="stable")
    last, unfinished = -1, np.zeros((0, 0))
    for block in blocks:
        own = clusters[order[block]]
        sums = cluster_sums(scores_of(order[block]), np.cumsum(np.diff(own, prepend=own[0]) > 0))
        if own[0] == last:
            sums[:1] += unfinished
        elif len(unfinished):
            yield unfinished
        yield sums[:-1]
        last, unfinished = own[-1], sums[-1:]
    yield unfinished


class Smooth(ABC):
    """What a Newton step asks, for a batch of fits (one a row) at once."""

    hessians_are_cheap = True
    is_rough = False  # so that a step which fails may be lost in its rounding
    value_noise = 1e-8  # a share of the values, well above their rounding

    @abstractmethod
    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Values (fits,), infinite outside the domain, and gradients (fits, p); there may be no fits."""

    @abstractmethod
    def hessians(self, coefs: Array, wanted: Array) -> Array:
        """One (p, p) matrix for all fits, or (fits, p, p) that is right where `wanted` (fits, p) is."""

    def of(self, fits: Array) -> Self:
        """For these of a batch's fits, where they do not all have the same objective."""
        return self

    def change(self, measured: Array | float, by_gradients: Array | float, typical: float) -> Array:
        """The change over a step, where `typical` is the size of the values.

        Near the optimum a difference of two values is all rounding, while the trapezoid rule on the two
        gradients is exact to third order. So that rule is trusted wherever the two nearly agree.
        """
        return np.where(np.abs(measured - by_gradients) <= self.value_noise * typical, by_gradients, measured)


def one_by_one(hessian_at: Callable[..., Array], coefs: Array, wanted: Array) -> Array:
    """`Smooth.hessians`, from a function of one fit and its `columns`."""
    hessians = np.zeros((*coefs.shape, coefs.shape[1]))
    for hessian, coef, mask in zip(hessians, coefs, wanted):
        columns = np.flatnonzero(mask)
        hessian[np.ix_(columns, columns)] = hessian_at(coef, columns=columns)
    return hessians


class Expansion(Smooth):
    """The second-order expansion at `centre`; for least squares, the loss itself from one Gram matrix."""

    def __init__(self, hessian: Array, centre: Point) -> None:
        self.hessian, self.centre = hessian, centre

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        shift = coefs - self.centre.coef
        gradient = shift @ self.hessian
        value = self.centre.value + shift @ self.centre.gradient + 0.5 * np.vecdot(shift, gradient)
        gradient += self.centre.gradient
        return value, gradient

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        return self.hessian

    def change(self, measured: Array | float, by_gradients: Array | float, typical: float) -> Array:
        return np.asarray(by_gradients)


class Objective(Smooth):
    """The mean loss of `n` rows in `p` columns Z, with weights W. `columns=None` means all of them."""

    n: int
    p: int
    likelihood: Likelihood

    @abstractmethod
    def point(self, coef: Array, steps: int = 0, ceiling: float = np.inf) -> Point:
        """The value is infinite, and the gradient is not worked out, unless the loss is below `ceiling`."""

    @abstractmethod
    def hessian(self, at: Place, kind: Curvature = "working", columns: Array | None = None) -> Array:
        """A "working" one is kept positive, so that Newton's steps descend."""

    @abstractmethod
    def score_covariance(self, at: Place, dependence: Dependence, inflation: Array | None = None) -> Array:
        """The variance of the gradient, from the rows' scores, each multiplied by its `inflation`."""

    @abstractmethod
    def pearson(self, at: Place, n_params: float) -> float:
        """Pearson's estimate of the dispersion."""

    @abstractmethod
    def on_columns(self, columns: Array) -> Self:
        """With the other coefficients at zero."""

    @abstractmethod
    def on_rows(self, rows: Array) -> Self: ...

    @abstractmethod
    def gram(self, columns: Array | None = None) -> Array:
        """Z'WZ. The caller must not write to the whole one."""

    @abstractmethod
    def initial_eta(self) -> float:
        """A constant linear predictor near the empty model's."""

    @abstractmethod
    def mean_curvature(self, at: Place) -> float:
        """Of the rows' losses, in eta."""

    @abstractmethod
    def gradient_size(self, at: Place) -> float:
        """The size of the terms that add up to a gradient, far below which it is all rounding."""

    @abstractmethod
    def reach(self, step: Array) -> float:
        """The most that a step moves any row's eta."""

    # A subclass replaces these where it knows better.

    @property
    def plain(self) -> Self:
        """Without any term that was added for the solvers."""
        return self

    def settled(
        self, search: Callable[[], T], fits_of: Callable[[T], Array] | None = None, *,
        route_matters: bool = True, is_final: bool = False,
    ) -> T:  # fmt: skip
        """The result of a `search` that asks this objective many things, and that may be run again.

        Where a pass over the rows is costly, the answers are first guessed and then checked together: those
        at the result's coefficients (fits, p) closely, and those on the way there if the `route_matters`, as
        it does among several minima. A fit that `is_final` is checked to the last digits.
        """
        return search()

    def values(self, coefs: Array) -> Array:
        return self.evaluate(coefs)[0]

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        return one_by_one(self.hessian, coefs, wanted)

    def true_hessians(self, fits: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        """A new array for each pair of coefficients and columns."""
        return (self.hessian(coef, "true", columns) for coef, columns in fits)

    def with_offset_from(self, coef: Array) -> Self:
        """With the linear predictor of these coefficients added to the offset."""
        raise NotImplementedError

    def with_jeffreys(self, columns: Array) -> Self:
        """With Jeffreys' term for these columns in the loss."""
        raise ValueError("Jeffreys' term needs the single rows, which these data do not give.")

    def gradients_from(self, part: Self, columns: Array, places: Sequence[Point] | Array) -> Array:
        """The gradients in all the columns, at some places of `part`, which is `on_columns(columns)`."""
        coefs = np.zeros((len(places), self.p))
        coefs[:, columns] = [at.coef if isinstance(at, Point) else at for at in places]
        return self.evaluate(coefs)[1]

    def information(self, at: Place, columns: Array | None = None) -> Array:
        """Times the dispersion over `total`, the variance that the model gives the gradient."""
        return self.hessian(at, "expected", columns)

    def identifying_gram(self, columns: Array | None = None) -> Array:
        """A matrix whose null space holds the changes in the coefficients that the loss cannot see."""
        return self.gram(columns)

    def column_squares(self) -> Array:
        return self.gram().diagonal()

    def is_wide(self, columns: int) -> bool:
        """Whether systems in so many columns are better solved through `hessian_root` and `scores`."""
        return False

    def hessian_root(self, at: Place, columns: Array | None = None) -> Array:
        """R with R'R the working Hessian, and as many rows as there are linear predictors."""
        raise NotImplementedError

    def scores(self, at: Place, is_centred: bool = False) -> Array:
        """Each row's share of the gradient: (n, p)."""
        raise NotImplementedError

    def least_curvature(self, at: Place) -> float:
        """A lower bound on every row's curvature."""
        return 0.0
