"""The scale of a robust loss over partitions: the same fixed point of Huber's fit and its residuals' MAD."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from penreg._messages import ConvergenceWarning, warn
from penreg._typing import Array
from penreg.objective.rows import RowObjective
from penreg.outcomes.robust_scale import HUBER_T, ZERO_SCALE, FirstFit
from penreg.partitioned.objective import PartitionedObjective
from penreg.partitioned.quantiles import EVERYTHING, Bracket, Histogram, QuantileSearch
from penreg.partitioned.shares import Share, Shares
from penreg.solvers import linalg

_MOST_PASSES, _PRECISION = 200, 1e-10
_LISTED_ROWS = 1000  # a bracket around the last median holds about so many, which a histogram lists exactly
_MIDDLE = np.array([1 - 1e-12, 1 + 1e-12]) / 2  # a median at a step of the distribution is a mean of two


def _histograms(search: QuantileSearch, share: Share) -> dict[Bracket, Histogram]:
    loss = share.objective.loss
    return search.histograms(loss.net_y, loss.freq * loss.var_weights)


def median_response(shares: Shares) -> float:
    """Less the offset, and less the shift of the `shares`."""
    search, found = QuantileSearch(), None
    while found is None:
        found = search.narrow(shares.total(partial(_histograms, search)), shares.view.total * _MIDDLE)
    return float(found.mean())


class _Sums(NamedTuple):
    histograms: dict[Bracket, Histogram]  # of the residuals' sizes
    mean_size: float
    pull: Array  # of the residuals inside the clipping
    signs: Array  # of those outside
    inside: Array  # the Gram matrix of the former
    outside: Array  # and of the latter, with the weights of reweighted least squares


def _sums(coef: Array, scale: float, brackets: set[Bracket], objective: RowObjective) -> _Sums:
    X, loss = objective.X, objective.loss
    residuals = loss.net_y - X.times(coef)
    sizes, weights = np.abs(residuals), loss.weights
    is_outside = sizes > HUBER_T * scale
    pull, signs = X.transposed_times(
        np.array([residuals * ~is_outside, np.sign(residuals) * is_outside]) * weights
    )
    clipped = np.flatnonzero(is_outside)
    outside = (
        X.rows(clipped).gram(weights[clipped] * HUBER_T * scale / sizes[clipped])
        if len(clipped)
        else np.zeros((X.p, X.p))
    )
    histograms = {each: Histogram.of(sizes, loss.freq * loss.var_weights, each) for each in brackets}
    return _Sums(histograms, weights @ sizes, pull, signs, X.gram(weights * ~is_outside), outside)


def _median(histograms: dict[Bracket, Histogram], total: float) -> tuple[float, float]:
    """Of the sizes, and how far off it may be."""
    best = (np.inf, np.inf)
    for bracket, histogram in histograms.items():
        first, second = (histogram.locate(total * share, bracket) for share in _MIDDLE)
        if first is not None and second is not None:
            doubt = max(high - max(low, 0.0) for low, high in (first, second))
            best = min(best, (doubt, (first.high + second.high) / 2))
    return best[::-1]


def first_fit(objective: PartitionedObjective, scale: float | None) -> FirstFit:
    """As `robust_scale.first_fit`, in the objective's columns, which are independent.

    Each pass gives the residuals' MAD, and a step for the coefficients that allows for the new scale. It is
    one of reweighted least squares at first, which is safe, and turns into Newton's while the steps shrink.
    """
    coef, total = np.zeros(objective.p), objective.likelihood.total
    start = objective.total(partial(_sums, coef, np.inf, {EVERYTHING}))
    typical, doubt = _median(start.histograms, total)
    least = 0.0 if scale else 1e-10 * typical if typical else np.inf
    s, near, caution, last = scale or typical / ndtri(0.75), EVERYTHING, 1.0, np.inf
    for _ in range(_MOST_PASSES):
        if s <= least:
            break
        sums = objective.total(partial(_sums, coef, s, set() if scale else {EVERYTHING, near}))
        median, doubt = (0.0, 0.0) if scale else _median(sums.histograms, total)
        before = s
        if not (scale or median - doubt < s * ndtri(0.75) < median):
            s = median / ndtri(0.75)
        step = linalg.solve(sums.inside + caution * sums.outside, sums.pull + HUBER_T * s * sums.signs)
        length = float(np.sqrt(max(step @ objective.gram() @ step, 0.0)))
        if max(length, doubt, abs(s - before)) <= _PRECISION * s:
            break
        coef, caution = coef + step, max(caution / 5, 1e-6) if length < 0.7 * last else min(caution * 25, 1.0)
        width = max(3 * (length + doubt), s * _LISTED_ROWS / objective.n)
        near, last = Bracket(median - width, median + width), length
    else:
        if s < 1e7 * least:  # still on its way to zero
            s = 0.0
        else:
            warn(
                f"The robust scale did not settle in {_MOST_PASSES} passes; pass scale=.", ConvergenceWarning
            )
    if s > least:
        return FirstFit(coef, float(s), [])
    return FirstFit(
        coef, float(start.mean_size * np.sqrt(np.pi / 2)) or 1.0, [ZERO_SCALE] * bool(start.mean_size)
    )
