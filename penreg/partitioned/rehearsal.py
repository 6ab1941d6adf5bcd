"""Many steps of a solver for one pass over the rows.

A search is rehearsed on guesses from `anchors`, which cost no pass. One pass then measures the loss where
those guesses were not good enough, for every lambda and fold at once, and the search is run again. It ends
with a run in which they all were. So the solvers take the steps that they would take in memory.

Where the guesses stop improving, as under separation they may, the search is made with a pass for each step.
"""

import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from penreg._typing import Array
from penreg.partitioned.anchors import Anchors, Measured, squared_distances
from penreg.partitioned.shares import Share, Shares, in_one_pass

T = TypeVar("T")

_PATIENCE = 6  # so many runs must bring the worst error, or the number of wishes, down to a share:
_SHARES_LEFT = np.array([0.1, 0.6])
# After so many runs, fits of large data need only be as exact as the solvers' default tolerance. With many
# columns they differ by that much from run to run, and nearer anchors would be wished for without end.
_MANY_RUNS, _NEAR_ENOUGH = 12, 100
_MOST_QUESTIONS = 2000  # beyond them, a run over small data takes longer than the passes that it saves
_MOST_WISHES = 50_000  # a run that asks for more has lost its way on poor guesses


class Wishes(NamedTuple):
    """Places at which a guess was not good enough."""

    coefs: Array
    radii: Array  # within which an anchor would do
    urgency: Array


class Measurable(Protocol):
    shares: Shares
    anchors: Anchors
    is_small: bool  # so that even hundreds of passes take only seconds

    def chosen(self, wishes: Wishes) -> tuple[Array, int]:
        """The places to measure, and how many of the first are to be sites."""

    def job(self, coefs: Array, sites: int) -> Callable[[Share], Any]: ...

    def measured(self, coefs: Array, sums: Any) -> Measured: ...

    def lacking_sites(self, coefs: Array) -> Array: ...


class _LostItsWay(Exception):
    """Ends a run, so that a pass can improve its guesses."""


class _NotWorthIt(Exception):
    """Ends the rehearsals of a search."""


@dataclass(eq=False)
class Run:
    is_shared: bool  # whether the searches directly inside it leave the passes to it
    route_matters: bool  # to the search that is under way
    checks_routes: bool
    has_route: bool = False  # whether it wished for a place on one
    wishes: dict[Measurable, list[Wishes]] = field(default_factory=dict)
    finals: dict[Measurable, list[Array]] = field(default_factory=dict)
    count: int = 0  # of the wishes
    questions: int = 0  # of the search that is under way

    @property
    def worst(self) -> float:
        """How many times its tolerance the worst guess was off."""
        return max(each.urgency.max() for own in self.wishes.values() for each in own)

    @property
    def is_small(self) -> bool:
        return all(loss.is_small for loss in self.wishes)

    def ask(self, loss: Measurable) -> None:
        self.questions += 1
        if self.questions > _MOST_QUESTIONS and loss.is_small:
            raise _NotWorthIt

    def wish(self, loss: Measurable, wishes: Wishes, is_on_route: bool) -> None:
        self.wishes.setdefault(loss, []).append(wishes)
        self.count, self.has_route = self.count + len(wishes.coefs), self.has_route or is_on_route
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
        self.lock = threading.RLock()  # fits of one model in several threads take turns

    def settled(self, search: Callable[[], T], route_matters: bool) -> T:
        """A search within another has its own passes, since what it finds may be kept, as a first fit is."""
        if (run := self.run) is None or not run.is_shared:
            return self._repeated(search, False, route_matters)
        run.is_shared, run.route_matters, run.questions = False, route_matters, 0
        try:
            return search()
        finally:
            run.is_shared, run.route_matters = True, False

    def exactly(self, search: Callable[[], T]) -> T:
        """With a pass for each step."""
        outer, self.run = self.run, None
        try:
            return search()
        finally:
            self.run = outer

    def together(self, searches: Callable[[], T]) -> T:
        """Several searches that share their passes. Nothing that they find may be kept from run to run."""
        with self.lock:
            return self._repeated(searches, True, False)

    def _repeated(self, search: Callable[[], T], is_shared: bool, route_matters: bool) -> T:
        outer, history, checks_routes = self.run, [], True
        try:
            for runs in itertools.count():
                run = self.run = Run(is_shared, route_matters, checks_routes)
                with suppress(_LostItsWay):
                    found = search()
                    if not run.wishes or (
                        runs >= _MANY_RUNS and not run.is_small and run.worst < _NEAR_ENOUGH
                    ):
                        break
                history.append((run.worst, run.count))
                if _has_stalled(history):
                    if not (checks_routes and run.has_route) or run.is_small:
                        raise _NotWorthIt
                    # Where a pass for each step is dear, any minimum must do.
                    history, checks_routes = [], False
                measure({loss: loss.chosen(_joined(each)) for loss, each in run.wishes.items()})
        except _NotWorthIt:
            return self.exactly(search)
        finally:
            self.run = outer
        if not is_shared:  # a fold's fits are only scored
            finals = {loss: loss.lacking_sites(np.vstack(each)) for loss, each in run.finals.items()}
            measure({loss: (coefs, len(coefs)) for loss, coefs in finals.items()})
        return found


def _has_stalled(history: list[tuple[float, int]]) -> bool:
    """From how far off the worst guess of each run was, and how many were off.

    Along a path of many columns the worst may stay as bad for long, while more and more lambdas settle.
    """
    if len(history) <= _PATIENCE:
        return False
    latest, before = np.min(history[-_PATIENCE:], axis=0), np.min(history[:-_PATIENCE], axis=0)
    return not (latest < _SHARES_LEFT * before).any()


def _joined(wishes: list[Wishes]) -> Wishes:
    return Wishes(*map(np.concatenate, zip(*wishes)))
