"""The objective of a sample whose rows lie in partitions."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from penreg._typing import Array, DesignMatrix
from penreg.losses.base import Curvature
from penreg.objective.base import Dependence, Objective, Place, Point
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective, hessians_are_cheap
from penreg.partitioned.jeffreys import HESSIAN_SLACK, JeffreysMeanLoss
from penreg.partitioned.mean_loss import AnchoredLoss, MeanLoss
from penreg.partitioned.shares import Share, hessians_of
from penreg.partitioned.totals import NEEDS_ROWS, SummedLoss

T = TypeVar("T")

_LARGEST_DENSE_MAP = 128  # columns; beyond that a sparse one is quicker
_MOST_BYTES_IN_A_PASS, _MOST_SHARED_COLUMNS = 2**27, 80


class Mapping(NamedTuple):
    """An objective's columns are the base columns times `matrix`; `start` gives any more offset."""

    matrix: DesignMatrix
    start: Array

    @classmethod
    def of(cls, matrix: DesignMatrix, start: Array | None = None) -> "Mapping":
        matrix = sparse.csc_array(matrix)
        start = np.zeros(matrix.shape[0]) if start is None else start
        return cls(matrix.toarray() if matrix.shape[0] <= _LARGEST_DENSE_MAP else matrix, start)

    def to_base(self, coefs: Array) -> Array:
        return (self.matrix @ coefs.T).T + self.start

    def square(self, matrix: Array, columns: Array | None = None) -> Array:
        """A new Gram matrix or Hessian, from that of the base columns."""
        own = self.matrix if columns is None else self.matrix[:, columns]
        return np.ascontiguousarray(own.T @ (own.T @ matrix).T)

    def objective_of(self, share: Share) -> RowObjective:
        X, loss = share.objective.X, share.objective.loss
        return RowObjective(
            self._columns(X), loss.from_start(X.times(self.start)) if self.start.any() else loss
        )

    def _columns(self, X: Matrix) -> Matrix:
        matrix = sparse.csc_array(self.matrix)
        if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():
            return X.take(matrix.indices)
        if X.centre is None:
            return Matrix(X.values @ self.matrix)
        mixed = X.values @ sparse.csc_array(sparse.diags_array(X.gain) @ matrix)
        return Matrix(mixed, (X.centre * X.gain) @ matrix, np.ones(matrix.shape[1]))


def _on_objective(mapping: Mapping, job: Callable[[RowObjective], T], share: Share) -> T:
    return job(mapping.objective_of(share))


def _true_hessians(fits: list[tuple[Array, Array]], objective: RowObjective) -> tuple[Array, ...]:
    used = np.unique(np.concatenate([columns for _, columns in fits]))
    if len(used) > _MOST_SHARED_COLUMNS:
        return tuple(objective.hessian(coef, "true", columns) for coef, columns in fits)
    found = hessians_of(objective, np.array([coef for coef, _ in fits]), "true", used)
    places = (np.searchsorted(used, columns) for _, columns in fits)
    return tuple(hessian[np.ix_(some, some)] for hessian, some in zip(found, places))


def _information(coef: Array, objective: RowObjective) -> Array:
    return objective.information(coef)


def _pearson_sums(coef: Array, objective: RowObjective) -> Array:
    return objective.loss.pearson_sums(objective.eta(coef))


def _reach(step: Array, objective: RowObjective) -> set[float]:
    return {objective.reach(step)}


def _coef(at: Place) -> Array:
    return at.coef if isinstance(at, Point) else at


class PartitionedObjective(Objective):
    likelihood: SummedLoss

    def __init__(self, loss: MeanLoss, likelihood: SummedLoss, mapping: Mapping, n: int) -> None:
        self.loss, self.likelihood, self.mapping = loss, likelihood, mapping
        self.n, self.p = n, mapping.matrix.shape[1]
        self.hessians_are_cheap = hessians_are_cheap(n, self.p)  # so that the solvers take the same steps
        self._plain: tuple[MeanLoss, SummedLoss] = loss, likelihood
        self._pearson_sums: dict[bytes, Array] = {}

    def _mapped(self, mapping: Mapping) -> Self:
        other = type(self)(self.loss, self.likelihood, mapping, self.n)
        other._plain = self._plain
        return other

    def total(self, job: Callable[[RowObjective], T]) -> T:
        """One pass, in which the job is given each block's share of this objective."""
        return self.loss.shares.total(partial(_on_objective, self.mapping, job))

    def settled(
        self, search: Callable[[], T], fits_of: Callable[[T], Array] | None = None, *,
        route_matters: bool = True, is_final: bool = False,
    ) -> T:  # fmt: skip
        in_base = None if fits_of is None else lambda found: self.mapping.to_base(fits_of(found))
        return self.loss.settled(search, in_base, route_matters, is_final)

    @property
    def plain(self) -> Self:
        return self if self._plain[0] is self.loss else type(self)(*self._plain, self.mapping, self.n)

    def on_columns(self, columns: Array) -> Self:
        if np.array_equal(columns, np.arange(self.p)):
            return self
        return self._mapped(self.mapping._replace(matrix=self.mapping.matrix[:, columns]))

    def on_rows(self, rows: Array) -> Self:
        raise ValueError(NEEDS_ROWS)

    def with_offset_from(self, coef: Array) -> Self:
        return self._mapped(self.mapping._replace(start=self.mapping.to_base(coef)))

    def with_jeffreys(self, columns: Array) -> Self:
        (plain, likelihood), other = self._plain, self._mapped(self.mapping)
        assert isinstance(plain, AnchoredLoss)
        basis = sparse.csc_array(self.mapping.matrix[:, columns]).toarray()
        weight = 0.5 * likelihood.weight_scale / likelihood.total
        other.loss = JeffreysMeanLoss(plain, plain.anchors.without_any(HESSIAN_SLACK), basis, weight)
        other.likelihood = copy.copy(likelihood)
        vars(other.likelihood).update(has_jeffreys=True, can_separate=False, has_exact_hessian=False)
        return other

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        values, gradients = self.loss.evaluate(self.mapping.to_base(coefs))
        return values, (self.mapping.matrix.T @ gradients.T).T

    def values(self, coefs: Array) -> Array:
        values = self.loss.evaluate(self.mapping.to_base(np.atleast_2d(coefs)), is_exact=True)[0]
        return values.reshape(coefs.shape[:-1])

    def _roughness(self, typical: float) -> float:
        """Guessed values are rougher than rounding is. A solver that trusted them would refuse good steps."""
        return min(self.loss.roughness, 1e-2 * typical)

    def point(self, coef: Array, steps: int = 0, ceiling: float = np.inf) -> Point:
        (value,), (gradient,) = self.evaluate(coef[None])
        if not value < ceiling + self._roughness(abs(ceiling)):
            return Point(coef, np.inf, np.zeros_like(coef), steps)
        return Point(coef, float(value), gradient, steps)

    def change(self, measured: Array | float, by_gradients: Array | float, typical: float) -> Array:
        noise = self.value_noise * typical + self._roughness(typical)
        return np.where(np.abs(measured - by_gradients) <= noise, by_gradients, measured)

    def hessian(self, at: Place, kind: Curvature = "working", columns: Array | None = None) -> Array:
        """The working one stands in for the expected one; `information` is exact."""
        (hessian,) = self.loss.hessians(self.mapping.to_base(_coef(at)[None]), kind != "true")
        return self.mapping.square(hessian, columns)

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        if not isinstance(matrix := self.mapping.matrix, np.ndarray):
            return super().hessians(coefs, wanted)
        return matrix.T @ self.loss.hessians(self.mapping.to_base(coefs), True) @ matrix

    def true_hessians(self, fits: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        fits = list(fits)
        if self.likelihood.quadratic or len(fits) <= 1:
            yield from super().true_hessians(fits)
            return
        passes = np.cumsum([8 * len(columns) ** 2 for _, columns in fits]) // _MOST_BYTES_IN_A_PASS
        for number in np.unique(passes):
            yield from self.total(
                partial(_true_hessians, [fits[i] for i in np.flatnonzero(passes == number)])
            )

    def information(self, at: Place, columns: Array | None = None) -> Array:
        if self.likelihood.is_canonical:
            return self.hessian(at, "true", columns)
        if self.likelihood.is_robust:
            return self.mean_true_curvature(at) * self.gram(columns)
        found = self.total(partial(_information, _coef(at)))
        return found if columns is None else found[np.ix_(columns, columns)]

    def score_covariance(self, at: Place, dependence: Dependence, inflation: Array | None = None) -> Array:
        raise ValueError(NEEDS_ROWS)  # a sandwich gets it from `from_scores`, with all else in one pass

    def _sums_for_pearson(self, at: Place) -> Array:
        if (key := _coef(at).tobytes()) not in self._pearson_sums:
            self._pearson_sums = {key: self.total(partial(_pearson_sums, _coef(at)))}
        return self._pearson_sums[key]

    def mean_true_curvature(self, at: Place) -> float:
        """Of a robust loss."""
        return float(self._sums_for_pearson(at)[1])

    def pearson(self, at: Place, n_params: float) -> float:
        sums = 2 * self.values(_coef(at)[None]) if self.likelihood.quadratic else self._sums_for_pearson(at)
        return self.likelihood.kind.pearson_from(sums, n_params)

    @cached_property
    def _gram(self) -> Array:
        return self.mapping.square(self.loss.gram)

    def gram(self, columns: Array | None = None) -> Array:
        return self._gram if columns is None else self._gram[np.ix_(columns, columns)]

    def initial_eta(self) -> float:
        return 0.0 if self.likelihood.shifts_with_eta else self.likelihood.initial_eta()

    def mean_curvature(self, at: Place) -> float:
        return self.loss.curvature_and_size(self.mapping.to_base(_coef(at)))[0]

    def gradient_size(self, at: Place) -> float:
        return self.loss.curvature_and_size(self.mapping.to_base(_coef(at)))[1]

    def reach(self, step: Array) -> float:
        return max(self.total(partial(_reach, step))) if step.any() else 0.0
