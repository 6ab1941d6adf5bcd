"""Centring, scaling and orthonormalizing the columns, and taking coefficients back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from penreg._typing import Array, DesignMatrix
from penreg.design.penalty_spec import Group, PenaltySpec
from penreg.penalties.bounds import Bounds
from penreg.storage.kinds import storage_of

_CHUNK_CELLS, _ALWAYS_EXPLICIT, _FIRST_ROWS = 2**18, 2**15, 256
# Centring after a product loses (mean / sd)^2 of the precision, so beyond this it is done before.
_LARGEST_IMPLICIT_SHIFT = 10.0


def is_far(centre: Array, sd: Array) -> Array:
    """Which columns must be centred before a product."""
    return np.abs(centre) > _LARGEST_IMPLICIT_SHIFT * sd


def moments(X: DesignMatrix, weights: Array) -> tuple[Array, Array]:
    """Weighted means and standard deviations; the latter are exactly 0 for constant columns."""
    storage = storage_of(X)
    mean = storage.transposed_times(weights)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = storage.squares(weights)
        variance = squares - mean**2
    if not np.isfinite(variance).all():
        raise ValueError(
            f"Column {np.argmin(np.isfinite(variance))} of exog is too large to square; rescale it."
        )
    doubtful = np.flatnonzero((variance < 1e-3 * squares) & (squares > 0))
    step = max(1, _CHUNK_CELLS // X.shape[0])
    for first in range(0, len(doubtful), step):
        some = doubtful[first : first + step]
        block = storage.dense(some)
        deviations = block - block[0]
        shift = weights @ deviations
        mean[some], variance[some] = block[0] + shift, weights @ (deviations - shift) ** 2
    sd = np.sqrt(np.maximum(variance, 0.0))
    return mean, np.where(sd > 1e-15 * np.abs(mean), sd, 0.0)


@dataclass(eq=False)
class Standardized:
    """The solvers' columns are (X @ transform - centre) * gain; `transform` exists only for groups."""

    values: DesignMatrix
    pending_centre: Array | None  # what `values` still lack; None once they are centred and scaled
    centre: Array
    gain: Array
    transform: sparse.csc_array | None
    starts: Array
    penalty_weights: Array
    fixed_at_zero: Array
    source: Array  # the original column that each of the solvers' columns stands for
    intercept: Array  # in the original columns
    mean: Array
    sd: Array
    copies: dict[int, int]
    bounds: Bounds | None = None  # in the solvers' columns

    @property
    def predictor_sd(self) -> Array:
        """With NaN for the intercept."""
        return np.where(self.intercept != 0, np.nan, self.sd)

    def to_original(self, coefs: Array, columns: Array, shift: float = 0.0) -> tuple[Array, Array]:
        """Rows of coefficients on some of the solvers' columns, as (original columns, coefficients)."""
        scaled = coefs * self.gain[columns]
        constant = shift - scaled @ self.centre[columns]
        if self.transform is not None:
            transform = self.transform[:, columns]
            columns = np.unique(transform.indices)
            scaled = (transform[columns] @ scaled.T).T
        constants = np.flatnonzero(self.intercept)
        targets = np.union1d(columns, constants)
        original = np.zeros((len(coefs), len(targets)))
        original[:, np.searchsorted(targets, columns)] = scaled
        original[:, np.searchsorted(targets, constants)] += np.outer(constant, self.intercept[constants])
        return targets, original

    def coefficients_of(self, original: Array, columns: Array) -> Array:
        """Without groups: the weights (columns, original) that make each original coefficient."""
        gain = self.gain[columns, None]
        return (
            gain * (columns[:, None] == original)
            - gain * self.centre[columns, None] * self.intercept[original]
        )


def _products(X: DesignMatrix, weights: Array, centre: Array, sd: Array, columns: Array) -> Array:
    """The Gram matrix of some columns about the `centre`, which is their mean or 0."""
    if (storage := storage_of(X)).is_dense:
        block = (storage.dense(columns) - centre[columns]) * np.sqrt(weights)[:, None]
        return block.T @ block
    gram = storage.gram(weights, columns, with_sums=False)[0] - np.outer(centre[columns], centre[columns])
    # What rounding leaves of a constant column must not be scaled up into a direction of the group.
    varies = sd[columns] > 0 if centre[columns].any() else np.ones(len(columns), dtype=bool)
    return gram * np.outer(varies, varies)


def _orthonormal_basis(group: Group, products: Callable[[Array], Array]) -> Array:
    """Rows for the margins, then for the group; as many columns as the group's rank."""
    gram, k = products(np.concatenate([group.margins, group.columns])), len(group.margins)
    gain = np.divide(1, np.sqrt(np.abs(gram.diagonal())), out=np.zeros(len(gram)), where=gram.diagonal() > 0)
    gram *= np.outer(gain, gain)
    through = np.linalg.pinv(gram[:k, :k], 1e-12, hermitian=True) @ gram[:k, k:] if k else gram[:0]
    through[np.abs(through) < 1e-12] = 0.0
    spread, axes = np.linalg.eigh(gram[k:, k:] - gram[k:, :k] @ through)
    basis = axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12])
    return gain[:, None] * np.vstack([-through @ basis, basis])


class Grouping(NamedTuple):
    transform: sparse.csc_array | None
    starts: Array  # of the blocks
    source: Array  # of each new column
    in_group: Array


def grouping_of(spec: PenaltySpec, products: Callable[[Array], Array]) -> Grouping:
    """From a function that gives a new Gram matrix of some columns, centred as they will be.

    A group of deficient rank keeps its width, with columns of zeros as blocks of their own.
    """
    p, groups = len(spec.weights), [group for group in spec.groups if spec.weights[group.columns[0]] > 0]
    if not groups:
        return Grouping(None, np.arange(p + 1), np.arange(p), np.zeros(p, dtype=bool))
    opens = {int(group.columns[0]): group for group in groups}
    grouped = np.isin(np.arange(p), np.concatenate([group.columns for group in groups]))
    entries: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = []
    widths, source = [], []  # type: ignore[var-annotated]
    for j in range(p):
        if j in opens:
            group = opens[j]
            basis = _orthonormal_basis(group, products)
            rows, offsets = np.nonzero(basis)
            members = np.concatenate([group.margins, group.columns])
            entries.append((basis[rows, offsets], members[rows], len(source) + offsets))
            rank = basis.shape[1]
            widths += [rank] * bool(rank) + [1] * (len(group.columns) - rank)
            source += list(group.columns)
        elif not grouped[j]:
            entries.append(([1.0], [j], [len(source)]))
            widths.append(1)
            source.append(j)
    values, rows, places = map(np.concatenate, zip(*entries))
    transform = sparse.csc_array((values, (rows, places)), shape=(p, p))
    return Grouping(transform, np.cumsum([0, *widths]), np.array(source), grouped[source])


def cheapest_first(twins: Array, cost: Array) -> Array:
    return twins[np.argsort((cost[twins] / cost[twins].max(initial=1e-300)).round(9), kind="stable")]


def _copies(
    values: DesignMatrix, mean: Array, sd: Array, centre: Array, cost: Array, among: Array
) -> dict[int, int]:
    """Each column that is a multiple of another, with the one of them that is cheapest to use."""
    candidates, length, storage = np.flatnonzero(among), np.hypot(sd, mean - centre), storage_of(values)

    def by_signature(rows: DesignMatrix) -> tuple[Array, Array]:
        """The candidates' order, and the places in it where the next one may be a copy."""
        probe = np.random.default_rng(0).random(rows.shape[0]) - 0.5
        signature = np.abs(rows.T @ probe - centre * probe.sum())[candidates] / length[candidates]
        order = np.argsort(signature)
        return order, np.flatnonzero(np.diff(signature[order]) < 1e-11 * np.sqrt(values.shape[0]))

    is_tall = storage.is_dense and values.shape[0] > 4 * _FIRST_ROWS
    if is_tall and not len(by_signature(values[:_FIRST_ROWS])[1]):  # which saves a pass over all the rows
        return {}
    (order, close), copies = by_signature(values), {}
    for run in np.split(close, np.flatnonzero(np.diff(close) > 1) + 1) if len(close) else ():
        twins = np.sort(candidates[order[run[0] : run[-1] + 2]])
        first, *others = cheapest_first(twins, cost)
        kept = (storage.dense(np.array([first])) - centre[first]) / length[first]
        for j in others:
            other = (storage.dense(np.array([j])) - centre[j]) / length[j]
            if min(np.abs(other - kept).max(), np.abs(other + kept).max()) < 1e-9:
                copies[int(j)] = int(first)
    return copies


class Scaling:
    """How to treat the columns of X @ transform, which stand for the `source` and have these moments."""

    def __init__(self, spec: PenaltySpec, grouping: Grouping, mean: Array, sd: Array, centred: bool) -> None:
        self._spec, self._grouping, (_, _, source, in_group) = spec, grouping, grouping
        intercept, self._weights = spec.intercept[source], spec.weights[source]
        is_intercept = intercept != 0
        self.constant = constant = (sd == 0) & ~(is_intercept & (mean != 0))
        self.centre = np.where(is_intercept, 0.0, mean) if centred else np.zeros(len(sd))
        scaled = ~in_group & (spec.standardize | (self._weights == 0))
        self.gain = np.where(is_intercept, intercept, 1 / np.where(scaled & (sd > 0), sd, 1.0)) * ~constant
        self.comparable = ~constant & ~is_intercept & ~in_group  # which may be copies of each other
        self._bounds = spec.bounds and spec.bounds.take(source).over(self.gain)
        if self._bounds is not None:  # a copy may reach what its twin's bounds forbid
            self.comparable &= ~self._bounds.is_bounded
        self.cost = self._weights / np.where(self.comparable, sd * self.gain, 1.0)

    def standardized(
        self, mean: Array, sd: Array, copies: dict[int, int], drops_copies: bool
    ) -> Standardized:
        """As yet without any values. Here the moments are those of X itself."""
        (transform, starts, source, _), fixed_at_zero = self._grouping, self.constant.copy()
        fixed_at_zero[[j for j in copies if drops_copies or self._weights[j] == 0]] = True
        return Standardized(
            np.zeros((0, len(sd))), self.centre, self.centre, self.gain, transform, starts,
            self._weights[starts[:-1]] * np.sqrt(np.diff(starts)), fixed_at_zero[starts[:-1]], source,
            self._spec.intercept, mean, sd, {int(source[j]): int(source[twin]) for j, twin in copies.items()},
            self._bounds,
        )  # fmt: skip


def standardize(
    X: DesignMatrix, weights: Array, penalty_spec: PenaltySpec, always_centre: bool, drops_copies: bool
) -> Standardized:
    """Constant columns are fixed at zero, and with `drops_copies` so are copies of other columns."""
    p, is_dense = X.shape[1], storage_of(X).is_dense
    mean, sd = moments(X, weights)
    centred = bool(always_centre or penalty_spec.intercept.any())
    moved = np.zeros(p)
    if centred and not is_dense:
        moved = np.where(is_far(mean, sd) & (sd > 0) & (penalty_spec.intercept == 0), mean, 0.0)
    if moved.any():  # such a column has hardly a zero, so centring it costs no memory
        X = storage_of(X).less(moved)
    values, new_mean, new_sd = X, mean - moved, sd
    grouping = grouping_of(penalty_spec, partial(_products, X, weights, new_mean * centred, sd))
    if grouping.transform is not None:
        values = X @ grouping.transform
        new_mean, new_sd = moments(values, weights)
        moved = moved @ grouping.transform

    scaling = Scaling(penalty_spec, grouping, new_mean, new_sd, centred)
    centre = scaling.centre
    copies = _copies(values, new_mean, new_sd, centre, scaling.cost, scaling.comparable)
    far = is_far(centre, new_sd)[~scaling.constant].any()
    is_explicit = is_dense and bool(values.size <= _ALWAYS_EXPLICIT or far or values is not X)
    if is_explicit:
        values = values - centre
        values *= scaling.gain
    z = scaling.standardized(mean, sd, copies, drops_copies)
    return replace(z, values=values, pending_centre=None if is_explicit else centre, centre=centre + moved)


def standardize_net(
    X: DesignMatrix, net: DesignMatrix, is_absorbed: Array, weights: Array, penalty_spec: PenaltySpec,
    drops_copies: bool,
) -> Standardized:  # fmt: skip
    """The columns `net` of fixed effects, scaled as those of X would be beside the effects' indicators."""
    groups = [replace(each, columns=each.columns[~is_absorbed[each.columns]]) for each in penalty_spec.groups]
    groups = [group for group in groups if len(group.columns)]
    z = standardize(X, weights, replace(penalty_spec, groups=groups), True, drops_copies)
    transform, zeros = z.transform, np.zeros(len(is_absorbed))
    if transform is not None:  # an absorbed margin gets no share of its interaction's coefficient
        transform = sparse.csc_array(sparse.diags_array(1.0 * ~is_absorbed) @ transform)
        transform.eliminate_zeros()
        net = net @ transform
    return replace(
        z, values=net, pending_centre=zeros, centre=zeros, gain=z.gain * ~is_absorbed[z.source],
        transform=transform, fixed_at_zero=z.fixed_at_zero | is_absorbed[z.source[z.starts[:-1]]],
        copies={j: twin for j, twin in z.copies.items() if not is_absorbed[j]},
    )  # fmt: skip
