"""Centring, scaling and orthonormalizing the columns, and taking coefficients back."""

from dataclasses import dataclass, replace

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


def _orthonormal_basis(X: DesignMatrix, weights: Array, group: Group, centre: Array, sd: Array) -> Array:
    """Rows for the margins, then for the group; as many columns as the group's rank."""
    columns, k = np.concatenate([group.margins, group.columns]), len(group.margins)
    if (storage := storage_of(X)).is_dense:
        block = (storage.dense(columns) - centre[columns]) * np.sqrt(weights)[:, None]
        gram = block.T @ block
    else:
        gram = storage.gram(weights, columns, with_sums=False)[0] - np.outer(centre[columns], centre[columns])
        # What rounding leaves of a constant column must not be scaled up into a direction of the group.
        varies = sd[columns] > 0 if centre[columns].any() else np.ones(len(columns), dtype=bool)
        gram *= np.outer(varies, varies)
    gain = np.divide(1, np.sqrt(np.abs(gram.diagonal())), out=np.zeros(len(gram)), where=gram.diagonal() > 0)
    gram *= np.outer(gain, gain)
    through = np.linalg.pinv(gram[:k, :k], 1e-12, hermitian=True) @ gram[:k, k:] if k else gram[:0]
    through[np.abs(through) < 1e-12] = 0.0
    spread, axes = np.linalg.eigh(gram[k:, k:] - gram[k:, :k] @ through)
    basis = axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12])
    return gain[:, None] * np.vstack([-through @ basis, basis])


def _group_transform(
    X: DesignMatrix, weights: Array, groups: list[Group], centre: Array, sd: Array
) -> tuple[sparse.csc_array, Array, Array, Array]:
    """The transform, the block starts, each new column's source, and which new columns are in groups.

    A group of deficient rank keeps its width, with columns of zeros as blocks of their own.
    """
    p = X.shape[1]
    opens = {int(group.columns[0]): group for group in groups}
    grouped = np.isin(np.arange(p), np.concatenate([group.columns for group in groups]))
    entries: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = []
    widths, source = [], []  # type: ignore[var-annotated]
    for j in range(p):
        if j in opens:
            group = opens[j]
            basis = _orthonormal_basis(X, weights, group, centre, sd)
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
    return transform, np.cumsum([0, *widths]), np.array(source), grouped[source]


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
        first, *others = twins[
            np.argsort((cost[twins] / cost[twins].max(initial=1e-300)).round(9), kind="stable")
        ]
        kept = (storage.dense(np.array([first])) - centre[first]) / length[first]
        for j in others:
            other = (storage.dense(np.array([j])) - centre[j]) / length[j]
            if min(np.abs(other - kept).max(), np.abs(other + kept).max()) < 1e-9:
                copies[int(j)] = int(first)
    return copies


def standardize(
    X: DesignMatrix, weights: Array, penalty_spec: PenaltySpec, always_centre: bool, drops_copies: bool
) -> Standardized:
    """Constant columns are fixed at zero, and with `drops_copies` so are copies of other columns."""
    p, is_dense = X.shape[1], storage_of(X).is_dense
    mean, sd = moments(X, weights)
    centred = always_centre or penalty_spec.intercept.any()
    moved = np.zeros(p)
    if centred and not is_dense:
        moved = np.where(
            (np.abs(mean) > _LARGEST_IMPLICIT_SHIFT * sd) & (sd > 0) & (penalty_spec.intercept == 0),
            mean,
            0.0,
        )
    if moved.any():  # such a column has hardly a zero, so centring it costs no memory
        X = storage_of(X).less(moved)
    values, transform, starts, source = X, None, np.arange(p + 1), np.arange(p)
    new_mean, new_sd, in_group = mean - moved, sd, np.zeros(p, dtype=bool)
    if groups := [group for group in penalty_spec.groups if penalty_spec.weights[group.columns[0]] > 0]:
        transform, starts, source, in_group = _group_transform(X, weights, groups, new_mean * centred, sd)
        values = X @ transform
        new_mean, new_sd = moments(values, weights)
        moved = moved @ transform

    intercept, column_weights = penalty_spec.intercept[source], penalty_spec.weights[source]
    is_intercept = intercept != 0
    constant = (new_sd == 0) & ~(is_intercept & (new_mean != 0))
    centre = np.where(is_intercept, 0.0, new_mean) if centred else np.zeros(p)
    scaled = ~in_group & (penalty_spec.standardize | (column_weights == 0))
    gain = np.where(is_intercept, intercept, 1 / np.where(scaled & (new_sd > 0), new_sd, 1.0)) * ~constant
    comparable = ~constant & ~is_intercept & ~in_group
    bounds = penalty_spec.bounds and penalty_spec.bounds.take(source).over(gain)
    if bounds is not None:  # a copy may reach what its twin's bounds forbid
        comparable &= ~bounds.is_bounded
    cost = column_weights / np.where(comparable, new_sd * gain, 1.0)
    copies = _copies(values, new_mean, new_sd, centre, cost, comparable)
    fixed_at_zero = constant.copy()
    fixed_at_zero[[j for j in copies if drops_copies or column_weights[j] == 0]] = True

    far = (np.abs(centre) > _LARGEST_IMPLICIT_SHIFT * new_sd)[~constant].any()
    is_explicit = is_dense and bool(values.size <= _ALWAYS_EXPLICIT or far or values is not X)
    if is_explicit:
        values = values - centre
        values *= gain
    penalty_weights = column_weights[starts[:-1]] * np.sqrt(np.diff(starts))
    copies = {int(source[j]): int(source[twin]) for j, twin in copies.items()}
    return Standardized(
        values, None if is_explicit else centre, centre + moved, gain, transform, starts, penalty_weights,
        fixed_at_zero[starts[:-1]], source, penalty_spec.intercept, mean, sd, copies, bounds,
    )  # fmt: skip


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
