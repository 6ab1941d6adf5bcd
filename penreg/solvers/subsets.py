"""Best subset by branch and bound, and stepwise selection, over the blocks of a problem."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import orth

from penreg._progress import Progress
from penreg._typing import Array
from penreg.objective.rows import RowObjective
from penreg.solvers import linalg
from penreg.solvers.base import Solver
from penreg.solvers.newton import newton
from penreg.solvers.problem import Problem

# The criterion of fits with these mean losses and these numbers of coefficients; it rises with both.
Criterion = Callable[[Array, Array], Array]

_LINEAR_LIMIT, _GENERAL_LIMIT = 40, 25  # candidate terms; the time can double with each
_BATCH = 128
_LABELS = {"best_subset": "best subset", "stepwise": "stepwise", "refit": "refit of the selected columns"}


class SubsetSolver(Solver):
    """The ordinary fit of a problem that a search has restricted to some of its blocks."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.method, self.label = problem, method, _LABELS[method]

    def on(self, problem: Problem) -> Self:
        return type(self)(problem, self.method)


class _Subset:
    """The ordinary fit of the blocks marked in `chosen`."""

    def __init__(self, problem: Problem, chosen: Array, start: Array) -> None:
        self.problem, self.chosen = problem, chosen
        self._columns = columns = problem.blocks.columns(chosen)
        part = problem.objective.on_columns(columns)
        fitted_from = partial(newton, part, precision=1e-12, bounds=problem.bounds_of(columns))
        fit = fitted_from(start[columns])
        if not fit.value <= problem.null.value:  # dropping a column can make the rest a wild start
            fit = fitted_from(problem.null.coef[columns])
        self.value, self.coef = fit.value, np.zeros(problem.p)
        self.coef[columns] = fit.coef
        self._neighbours: dict[int, _Subset] = {}

    @cached_property
    def inverse(self) -> Array:
        """Of the Hessian in the chosen columns."""
        return linalg.inverse(self.problem.objective.hessian(self.coef, columns=self._columns))

    def _toggled(self, block: int) -> Array:
        chosen = self.chosen.copy()
        chosen[block] = not chosen[block]
        return chosen

    def neighbour(self, block: int) -> "_Subset":
        """The fit with this block dropped if it is in, and added if it is out."""
        if not self.chosen[block]:  # not kept: there may be many thousands
            return _Subset(self.problem, self._toggled(block), self.coef)
        if block not in self._neighbours:
            span = slice(*np.searchsorted(self._columns, self.problem.blocks.starts[block : block + 2]))
            start, kept = self.coef.copy(), self.coef[self._columns]
            start[self._columns] -= self.inverse[:, span] @ linalg.solve(self.inverse[span, span], kept[span])
            self._neighbours[block] = _Subset(self.problem, self._toggled(block), start)
        return self._neighbours[block]

    def values_with(self, blocks: Array) -> Array:
        problem, objective = self.problem, self.problem.objective
        is_linear = problem.likelihood.quadratic and not problem.blocks.grouped and problem.bounds is None
        if not (is_linear and isinstance(objective, RowObjective) and len(blocks)):
            return np.array([self.neighbour(block).value for block in blocks])
        # A column lowers a sum of squares by its gradient squared over its length outside the model.
        X, root = objective.X, np.sqrt(objective.loss.weights)
        basis = orth(X.dense(problem.blocks.columns(self.chosen)) * root[:, None], 1e-7)
        squares = objective.column_squares()[blocks]
        rest = squares - (X.transposed_times(basis.T * root)[:, blocks] ** 2).sum(axis=0)
        gradient = objective.point(self.coef).gradient[blocks]
        values = self.value - 0.5 * gradient**2 / np.maximum(rest, 1e-300)
        # Where these differences have few digits left, the fit itself decides.
        for j in np.flatnonzero((rest < 1e-6 * squares) | (values < 1e-6 * self.value)):
            values[j] = self.neighbour(blocks[j]).value
        return values

    def values_without(self, blocks: Array) -> Array:
        return np.array([self.neighbour(block).value for block in blocks])


class _LinearSubset(_Subset):
    """Least squares of full rank, where dropping a block is one update of `inverse`, here (p, p)."""

    def __init__(self, problem: Problem, chosen: Array, coef: Array, value: float, inverse: Array) -> None:
        self.problem, self.chosen, self.coef, self.value = problem, chosen, coef, value
        self.inverse, self._neighbours = inverse, {}

    def neighbour(self, block: int) -> _Subset:
        if not self.chosen[block]:
            return super().neighbour(block)
        coef, value, inverse = self.coef, self.value, self.inverse
        for j in range(*self.problem.blocks.starts[block : block + 2]):
            share = inverse[j] / inverse[j, j]
            value = value + 0.5 * coef[j] ** 2 / inverse[j, j]
            coef, inverse = coef - coef[j] * share, inverse - share[:, None] * inverse[j]
        return _LinearSubset(self.problem, self._toggled(block), coef, value, inverse)

    def values_without(self, blocks: Array) -> Array:
        if self.problem.blocks.grouped:
            return super().values_without(blocks)
        return self.value + 0.5 * self.coef[blocks] ** 2 / self.inverse.diagonal()[blocks]


def _has_linear_updates(problem: Problem) -> bool:
    return problem.likelihood.quadratic and not problem.aliased and problem.bounds is None


def _full(problem: Problem) -> _Subset:
    if problem.can_interpolate:
        raise ValueError(
            f"This search starts from the full model, which needs more rows ({problem.net_n}) than columns "
            f"({len(problem.usable)}). Use fit_stepwise(direction='forward') or fit()."
        )
    fit = problem.unpenalized
    full = _Subset(problem, ~problem.fixed_at_zero, fit.coef)
    if _has_linear_updates(problem):
        inverse = np.zeros((problem.p,) * 2)
        inverse[np.ix_(problem.usable, problem.usable)] = full.inverse
        return _LinearSubset(problem, full.chosen, fit.coef, fit.value, inverse)
    return full


def best_subset(problem: Problem, criterion: Criterion) -> Array:
    """Which blocks the model with the lowest criterion has.

    A node stands for itself and every subset that drops more of its `open` blocks. One that drops m
    of them fits no better than the m-th cheapest single drop does, which bounds its criterion.
    """
    widths, candidates = problem.blocks.widths, np.flatnonzero(problem.is_penalized)
    if len(candidates) > _GENERAL_LIMIT and not (
        len(candidates) <= _LINEAR_LIMIT and _has_linear_updates(problem)
    ):
        raise ValueError(
            f"Best subset is limited to {_LINEAR_LIMIT} candidate terms in a linear model of full rank "
            f"without bounds, and {_GENERAL_LIMIT} otherwise; this model has {len(candidates)}. "
            "Use fit_stepwise() or fit()."
        )
    root = _full(problem)
    best = _stepwise(root, criterion, "both", np.inf)  # a good first answer prunes most of the tree
    lowest = float(criterion(np.asarray(best.value), widths[best.chosen].sum()))

    if isinstance(root, _LinearSubset) and not problem.blocks.grouped:
        return _search_in_batches(root, criterion, best.chosen, lowest)

    def explore(node: _Subset, open_blocks: Array, size: int, progress: Progress) -> None:
        nonlocal best, lowest
        progress.advance(node is root)
        values = node.values_without(open_blocks)
        order = np.argsort(values)
        open_blocks, values = open_blocks[order], values[order]
        own = criterion(values, size - widths[open_blocks])
        if own.min() < lowest:
            best, lowest = node.neighbour(open_blocks[own.argmin()]), float(own.min())
        # Child i drops block i, keeps all the costlier ones, and leaves the cheaper ones open.
        bounds = criterion(values, size - np.cumsum(widths[open_blocks]))
        for i in range(1, len(open_blocks)):
            if bounds[i] < lowest:
                block = open_blocks[i]
                explore(node.neighbour(block), open_blocks[:i], size - widths[block], progress)
        node._neighbours.clear()

    if len(candidates):
        with Progress(1, "best subset") as progress:
            explore(root, candidates, widths[root.chosen].sum(), progress)
    return best.chosen


def _search_in_batches(root: _Subset, criterion: Criterion, best: Array, lowest: float) -> Array:
    """The tree of `best_subset` for single columns of a linear model, many nodes at a time."""
    p = len(root.chosen)

    def explore(inverse: Array, coef: Array, value: Array, chosen: Array, is_open: Array) -> None:
        nonlocal best, lowest
        progress.advance(0)
        pivots = np.diagonal(inverse, axis1=1, axis2=2)
        values = value[:, None] + np.divide(
            coef**2, 2 * pivots, out=np.full(coef.shape, np.inf), where=is_open
        )
        order = np.argsort(values, axis=1)
        values = np.take_along_axis(values, order, axis=1)
        bounds = criterion(values, chosen.sum(axis=1)[:, None] - np.arange(1, p + 1))
        if bounds[node := bounds[:, 0].argmin(), 0] < lowest:
            best, lowest = chosen[node] & (np.arange(p) != order[node, 0]), bounds[node, 0]
        nodes, ranks = np.nonzero(bounds[:, 1:] < lowest)
        place = np.argsort(order, axis=1)
        for first in range(0, len(nodes), _BATCH):
            parent, rank = nodes[first : first + _BATCH], ranks[first : first + _BATCH] + 1
            dropped = order[parent, rank]
            row = inverse[parent, dropped]
            share = row / pivots[parent, dropped][:, None]
            explore(
                inverse[parent] - share[:, :, None] * row[:, None, :],
                coef[parent] - share * coef[parent, dropped][:, None],
                values[parent, rank],
                chosen[parent] & (np.arange(p) != dropped[:, None]),
                place[parent] < rank[:, None],
            )

    with Progress(1, "best subset") as progress:
        first = (root.inverse, root.coef, root.value, root.chosen, root.problem.is_penalized)
        explore(*(np.array([each]) for each in first))
    return best


def stepwise(problem: Problem, criterion: Criterion, direction: str, largest: float) -> Array:
    """Make the best single change for as long as it lowers the criterion.

    "backward" drops from the full model, "forward" adds to the empty one, and "both" may also add
    back; where there is no full model, "both" starts from the empty one.
    """
    if direction == "forward" or (direction == "both" and problem.can_interpolate):
        node = _Subset(problem, problem.is_free, problem.null.coef)
    else:
        node = _full(problem)
    return _stepwise(node, criterion, direction, largest).chosen


def _stepwise(node: _Subset, criterion: Criterion, direction: str, largest: float) -> _Subset:
    widths, blocks = node.problem.blocks.widths, np.flatnonzero(node.problem.is_penalized)
    with Progress(len(blocks), "stepwise") as progress:
        while True:
            size = widths[node.chosen].sum()
            drops = blocks[node.chosen[blocks] & (direction != "forward")]
            adds = blocks[
                ~node.chosen[blocks] & (direction != "backward") & (size + widths[blocks] <= largest)
            ]
            values = [node.value, *node.values_without(drops), *node.values_with(adds)]
            scores = criterion(np.array(values), size + np.concatenate([[0], -widths[drops], widths[adds]]))
            move = int(scores.argmin())
            if not scores[move] < scores[0] - 1e-9:
                return node
            node = node.neighbour(np.concatenate([drops, adds])[move - 1])
            progress.advance()
