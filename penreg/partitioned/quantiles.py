"""Exact quantiles from counts: each pass narrows a bracket, until the values inside it can be listed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from penreg._typing import Array

_BINS = 2048  # a pass narrows a bracket by a factor of some hundreds


class Bracket(NamedTuple):
    """The values above `low`, up to and including `high`."""

    low: float = -np.inf
    high: float = np.inf


EVERYTHING = Bracket()


@dataclass(frozen=True, eq=False)
class Histogram:
    """The weight in a bracket. Up to any of the `edges`, the true weight is at most `slack` more."""

    below: float
    at_top: float  # kept apart, so that a heavy tie cannot stop a bracket from narrowing
    edges: Array
    weights: Array
    slack: float = 0.0

    @classmethod
    def of(cls, values: Array, weights: Array, bracket: Bracket) -> "Histogram":
        inside = (values > bracket.low) & (values < bracket.high)
        below, at_top = weights @ (values <= bracket.low), weights @ (values == bracket.high)
        return cls(float(below), float(at_top), values[inside], weights[inside])._binned()

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(
            self.below + other.below, self.at_top + other.at_top, np.append(self.edges, other.edges),
            np.append(self.weights, other.weights), self.slack + other.slack,
        )._binned()  # fmt: skip

    def _binned(self) -> "Histogram":
        edges, bins = np.unique(self.edges, return_inverse=True)
        weights, slack = np.bincount(bins, self.weights), self.slack
        if len(edges) > 2 * _BINS:
            totals = np.cumsum(weights)
            kept = np.unique(np.searchsorted(totals, np.linspace(0, totals[-1], _BINS + 1)[1:]))
            edges, weights, slack = (
                edges[kept],
                np.diff(totals[kept], prepend=0.0),
                slack + totals[-1] / _BINS,
            )
        return Histogram(self.below, self.at_top, edges, weights, slack)

    def locate(self, weight: float, bracket: Bracket) -> Bracket | None:
        """Around the least value up to which there is this much weight; None if it is not in the `bracket`.

        Both ends are that value once it is known exactly.
        """
        totals = self.below + np.cumsum(self.weights)
        inside = totals[-1] if len(totals) else self.below
        if weight <= self.below or weight > inside + self.at_top:
            return None
        if weight > inside:
            return Bracket(bracket.high, bracket.high)
        high, short = float(self.edges[np.searchsorted(totals, weight)]), totals + self.slack < weight
        if not self.slack:
            return Bracket(high, high)
        return Bracket(float(self.edges[short][-1]) if short.any() else bracket.low, high)


class QuantileSearch:
    """For the least values up to which there is each of some weights."""

    def __init__(self) -> None:
        self._brackets: list[Bracket] = []

    def histograms(self, values: Array, weights: Array) -> dict[Bracket, Histogram]:
        unsettled = {each for each in self._brackets or [EVERYTHING] if each.low < each.high}
        return {each: Histogram.of(values, weights, each) for each in unsettled}

    def narrow(self, histograms: dict[Bracket, Histogram], weights: Array) -> Array | None:
        """The values, or None if they take another pass."""
        brackets, self._brackets = self._brackets or [EVERYTHING] * len(weights), []
        for each, weight in zip(brackets, weights):
            found = histograms[each].locate(weight, each) if each.low < each.high else each
            # Only rounding in sums of weights can leave a bracket, and then by a neighbouring value.
            self._brackets.append(found or Bracket(each.high, each.high))
        if any(low < high for low, high in self._brackets):
            return None
        return np.array([high for _, high in self._brackets])
