"""Many steps of a solver for one pass over the rows.

A search is rehearsed on guesses from `anchors`, which cost no pass. One pass then measures the loss where
those guesses were not good enough, for every lambda and fold at once, and the search is run again. It ends
with a run in which they all were. So the solvers take the steps that they would take in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from penreg._messages import ConvergenceWarning, warn
from penreg._typing import Array
from penreg.partitioned.anchors import Anchors, Measured, squared_distances
from penreg.partitioned.shares import Share, Shares, in_one_pass

T = TypeVar("T")

_MOST_PASSES = 150  # of one search; along a separating ray each gains only one Newton step
_MOST_WISHES = 50_000  # a run that asks for more has lost its way on poor guesses


class Wishes(NamedTuple):
    """Places at which a guess was not good enough."""

    coefs: Array
    radii: Array  # within which an anchor would do
    urgency: Array


class Measurable(Protocol):
    shares: Shares
    anchors: Anchors

    def chosen(self, wishes: Wishes) -> tuple[Array, int]:
        """The places to measure, and how many of the first are to be sites."""

    def job(self, coefs: Array, sites: int) -> Callable[[Share], Any]: ...

    def measured(self, coefs: Array, sums: Any) -> Measured: ...

    def lacking_sites(self, coefs: Array) -> Array: ...


class _LostItsWay(Exception):
    pass


@dataclass(eq=False)
class Run:
    is_shared: bool  # whether the searches directly inside it leave the passes to it
    checks_route: bool = False
    wishes: dict[Measurable, list[Wishes]] = field(default_factory=dict)
    finals: dict[Measurable, list[Array]] = field(default_factory=dict)
    count: int = 0

    def wish(self, loss: Measurable, wishes: Wishes, is_on_route: bool) -> None:
        self.wishes.setdefault(loss, []).append(wishes)
        self.count += len(wishes.coefs)
        if is_on_route and self.count > _MOST_WISHES:
            raise _LostItsWay


def measure(requests: dict[Measurable, tuple[Array, int]]) -> None:
    """One pass."""
    if requests := {loss: each for loss, each in requests.items() if len(each[0])}:
        totals = in_one_pass([(loss.shares, loss.job(*each)) for loss, each in requests.items()])
        for (loss, (coefs, _)), sums in zip(requests.items(), totals):
            loss.anchors.add(coefs, loss.measured(coefs, sums))


def covering(places: Array, radii: Array, most: int) -> Array:
    """Some of the places, taken from the first on, such that each of the others has one within its radius."""
    chosen: list[int] = []
    left = np.arange(len(places))
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        gaps = places[left[1:]] - places[left[0]]
        left = left[1:][np.vecdot(gaps, gaps) > radii[left[1:]] ** 2]
    return np.array(chosen, dtype=int)


def spread_out(places: Array, distances: Array, enough: Array, most: int) -> Array:
    """The places that are furthest from any site or each other, until all are near `enough`."""
    chosen: list[int] = []
    squares = distances**2
    while len(chosen) < most and (is_far := squares > enough**2).any():
        chosen.append(furthest := int(np.argmax(np.where(is_far, squares, 0.0))))
        squares = np.minimum(squares, squared_distances(places, places[[furthest]])[:, 0])
    return np.array(chosen, dtype=int)


class Stage:
    """Where the samples of one data set rehearse. Outside a `run`, every answer is measured at once."""

    def __init__(self) -> None:
        self.run: Run | None = None

    def settled(self, search: Callable[[], T], checks_route: bool) -> T:
        """A search within another has its own passes, since what it finds may be kept, as a first fit is."""
        if (run := self.run) is None or not run.is_shared:
            return self._repeated(search, False, checks_route)
        run.is_shared, run.checks_route = False, checks_route
        try:
            return search()
        finally:
            run.is_shared, run.checks_route = True, False

    def together(self, searches: Callable[[], T]) -> T:
        """Several searches that share their passes. Nothing that they find may be kept from run to run."""
        return self._repeated(searches, True, False)

    def _repeated(self, search: Callable[[], T], is_shared: bool, checks_route: bool) -> T:
        outer = self.run
        try:
            for passes in range(_MOST_PASSES + 1):
                is_last = passes == _MOST_PASSES
                run = self.run = Run(is_shared, checks_route, count=-(10**18) * is_last)
                try:
                    found = search()
                except _LostItsWay:
                    pass
                else:
                    if is_last or not run.wishes:
                        break
                measure({loss: loss.chosen(_joined(each)) for loss, each in run.wishes.items()})
        finally:
            self.run = outer
        if run.wishes:
            warn(
                f"A search did not settle in {_MOST_PASSES} passes over the data, so the fit may be inexact. "
                "That happens where the outcome is separated, or a mean lies at the edge of the link's range.",
                ConvergenceWarning,
            )
        finals = {loss: loss.lacking_sites(np.vstack(each)) for loss, each in run.finals.items()}
        measure({loss: (coefs, len(coefs)) for loss, coefs in finals.items()})
        return found


def _joined(wishes: list[Wishes]) -> Wishes:
    return Wishes(*map(np.concatenate, zip(*wishes)))
