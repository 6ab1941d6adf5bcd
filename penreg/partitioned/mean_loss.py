"""A sample's mean loss, as a function of the coefficients of its base columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from penreg._typing import Array
from penreg.partitioned.anchors import Anchors, Guess, Measured, squared_distances
from penreg.partitioned.rehearsal import Stage, Wishes, covering, measure, spread_out
from penreg.partitioned.shares import Share, Shares, evaluated, hessians_of
from penreg.solvers import linalg

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])

# The errors that a guessed gradient may have, as shares of a typical gradient: on the way to a minimum, at a
# fit of a path (a hundredth of the solvers' default tolerance), and at a fit that is reported.
_ON_ROUTE, _AT_FIT, _AT_FINAL_FIT = 1e-5, 1e-8, 1e-11
_ON_CHEAP_ROUTE = 1e-7
_CHEAP_WORK, _SMALL_WORK = 2**22, 2**27  # in rows times squared columns
_MOST_SLACK = 0.5  # beyond it, single rows bend a robust loss too much for guesses to save any time
_AT_SITE, _AT_EDGE = 1e-9, 1e-3  # distances
_MOST_PASSES_AT_EDGE = 5  # in which a step so short leaves the link's range
_MOST_ANCHORS, _SITE_COLUMNS, _LEAST_SITES = 1000, 1200, 2  # in one pass; a site costs as its columns do
# A Gram matrix gives a loss to 1e-16 of the response's variance, and a fit to 1e-16 over the least pivot.
_LEAST_SHARE_LEFT, _LEAST_PIVOT = 1e-7, 1e-7


class MeanLoss(ABC):
    shares: Shares
    gram: Array
    roughness = 0.0  # how far off the latest values may be

    @abstractmethod
    def evaluate(self, coefs: Array, is_exact: bool = False) -> tuple[Array, Array]: ...

    @abstractmethod
    def hessians(self, coefs: Array, is_working: bool) -> Array: ...

    @abstractmethod
    def curvature_and_size(self, coef: Array) -> tuple[float, float]:
        """`Objective.mean_curvature` and `gradient_size`."""

    def settled(
        self,
        search: Callable[[], T],
        fits_of: Callable[[T], Array] | None,
        route_matters: bool,
        is_final: bool,
    ) -> T:
        return search()


def _value_and_gradient(coef: Array, share: Share) -> tuple[Array, Array]:
    return share.objective.evaluate(coef[None])


class LeastSquares(MeanLoss):
    """From the Gram matrix of the columns and, last, the response."""

    is_refined = False

    def __init__(self, shares: Shares, bordered: Array) -> None:
        self.shares, self.gram = shares, np.ascontiguousarray(bordered[:-1, :-1])
        self._centre, self._value, self._gradient = (
            np.zeros(len(self.gram)),
            bordered[-1, -1] / 2,
            -bordered[-1, :-1],
        )
        self._size = float(np.sqrt(bordered[-1, -1]))

    def refined(self) -> "LeastSquares":
        """Expanded at the ordinary fit, by one more pass, where the Gram matrix alone would lose digits."""
        kept = np.delete(np.arange(len(self.gram)), list(linalg.combinations(self.gram)))
        gram, fit = self.gram[np.ix_(kept, kept)], np.zeros(len(self.gram))
        fit[kept] = linalg.solve(gram, -self._gradient[kept])
        is_close = self.evaluate(fit[None])[0][0] < _LEAST_SHARE_LEFT * self._value
        if is_close or (linalg.inverse_diagonal(gram) * gram.diagonal() > 1 / _LEAST_PIVOT).any():
            (self._value,), (self._gradient,) = self.shares.total(partial(_value_and_gradient, fit))
            self._centre, self.is_refined = fit, True
        return self

    def evaluate(self, coefs: Array, is_exact: bool = False) -> tuple[Array, Array]:
        pushed = (steps := coefs - self._centre) @ self.gram
        values = self._value + np.vecdot(steps, self._gradient + pushed / 2)
        return np.maximum(values, 0.0), self._gradient + pushed

    def hessians(self, coefs: Array, is_working: bool) -> Array:
        return np.broadcast_to(self.gram, (len(coefs), *self.gram.shape))

    def curvature_and_size(self, coef: Array) -> tuple[float, float]:
        return 1.0, self._size


def _measure(coefs: Array, sites: int, has_lifts: bool, share: Share) -> Measured:
    objective, at = share.objective, coefs[:sites]
    hessians = hessians_of(objective, at, "true")
    lifts = hessians_of(objective, at, "working") - hessians if has_lifts else None
    # These vary slowly, and only those at the empty model must be exact.
    facts = np.array(
        [[objective.mean_curvature(coef), objective.gradient_size(coef)] for coef in at[:_LEAST_SITES]]
    )
    facts = facts.reshape(-1, 2)[np.minimum(np.arange(sites), _LEAST_SITES - 1)]
    return Measured(*evaluated(objective, coefs), hessians, lifts, *facts.T)


def _in_turn(method: Method) -> Method:
    @wraps(method)
    def locked(loss: "AnchoredLoss", *args: Any, **keywords: Any) -> Any:
        with loss.stage.lock:
            return method(loss, *args, **keywords)

    return cast(Method, locked)


class AnchoredLoss(MeanLoss):
    """Any smooth loss, from its `anchors`."""

    def __init__(
        self, shares: Shares, stage: Stage, gram: Array, anchors: Anchors, rows: int, has_lifts: bool
    ) -> None:
        self.shares, self.stage, self.gram, self.anchors = shares, stage, gram, anchors
        self.rows, self.has_lifts, self._passes_at_edge = rows, has_lifts, 0
        self.is_cheap, self.is_small = (rows * len(gram) ** 2 <= most for most in (_CHEAP_WORK, _SMALL_WORK))

    # What a rehearsal asks.

    def job(self, coefs: Array, sites: int) -> Callable[[Share], Any]:
        return partial(_measure, coefs, sites, self.has_lifts)

    def measured(self, coefs: Array, sums: Any) -> Measured:
        inside = self.anchors.places[np.isfinite(self.anchors.values)]
        gaps = squared_distances(self.anchors.place(coefs[~np.isfinite(sums.values)]), inside)
        self._passes_at_edge += bool((gaps < _AT_EDGE**2).any())
        if self._passes_at_edge > _MOST_PASSES_AT_EDGE:
            self._passes_at_edge = 0
            raise ValueError(
                "The fit presses against the boundary of what the link allows. A few single rows decide it "
                "there, and those of a Dask DataFrame are never collected. Use a link without a boundary "
                "(for ratios, a Poisson model with the log link), or a model of rows in memory."
            )
        return sums

    def chosen(self, wishes: Wishes) -> tuple[Array, int]:
        order = np.argsort(-wishes.urgency, kind="stable")
        coefs, radii = wishes.coefs[order], wishes.radii[order]
        places = self.anchors.place(coefs)
        taken = covering(places, radii, _MOST_ANCHORS)
        most = len(taken) if self.is_cheap else max(_LEAST_SITES, _SITE_COLUMNS // len(self.gram))
        enough = radii[taken] if self.is_cheap else np.maximum(radii[taken], np.sqrt(_ON_ROUTE))
        # Sites that keep displacing each other change the solver's route, and the runs would never agree.
        enough = np.maximum(enough, self.anchors.spacing)
        sites = spread_out(
            places[taken], self.anchors.to_sites(places[taken]), enough * (len(taken) > _LEAST_SITES), most
        )
        return coefs[np.append(taken[sites], np.delete(taken, sites))], len(sites)

    def lacking_sites(self, coefs: Array) -> Array:
        coefs = np.unique(coefs, axis=0)
        return coefs[self.anchors.to_sites(self.anchors.place(coefs)) > _AT_SITE]

    # What the objective asks.

    @property
    def _typical_gradient(self) -> float:
        """That at the first anchor, which is near the empty model, unless it is far from any usual size."""
        usual = self.anchors.unit * self.anchors.curvatures[:1].sum()
        return float(np.clip(np.abs(self.anchors.gradients[0]).max(), 1e-3 * usual, usual))

    def _guess(self, coefs: Array) -> Guess:
        if not len(self.anchors.sites):
            measure({self: (coefs, min(len(coefs), 1))})
        return self.anchors.guess(coefs)

    def _wish(self, coefs: Array, guess: Guess, tolerance: float, is_on_route: bool) -> None:
        assert self.stage.run is not None
        errors = guess.errors if is_on_route else guess.worst_errors
        excess = errors / (tolerance * self._typical_gradient + 1e-300)
        if not (is_off := excess > 1).any():
            return
        distances, excess = guess.distances[is_off], excess[is_off]
        # The next run will pass by at about the distance that this error causes: nearer anchors are wasted.
        drift = guess.errors[is_off] / (self.anchors.unit * self.anchors.curvatures[0])
        radii = (
            np.minimum(np.maximum(distances / excess ** (0.5 if is_on_route else 1.0), drift), distances) / 2
        )
        self.stage.run.wish(self, Wishes(coefs[is_off], radii, excess), is_on_route)

    @_in_turn
    def evaluate(self, coefs: Array, is_exact: bool = False) -> tuple[Array, Array]:
        values, gradients = np.full(len(coefs), np.inf), np.zeros_like(coefs)
        if not (is_finite := np.abs(coefs).max(axis=1, initial=0.0) < 1e100).any():
            return values, gradients
        guess, run = self._guess(coefs := coefs[is_finite]), self.stage.run
        if run is None or is_exact:
            tolerance = _AT_FIT if is_exact else _AT_FINAL_FIT
            if count := np.count_nonzero(is_off := guess.worst_errors > tolerance * self._typical_gradient):
                # A solver that is taking its steps one pass at a time will ask for the Hessians next.
                measure(
                    {self: (coefs[is_off], int(count) * (not is_exact and (self.is_cheap or count == 1)))}
                )
                guess = self.anchors.guess(coefs)
        else:
            run.ask(self)
        if run is not None and not is_exact and run.route_matters and run.checks_routes:
            self._wish(coefs, guess, _ON_CHEAP_ROUTE if self.is_cheap else _ON_ROUTE, is_on_route=True)
        self.roughness = float((guess.errors * guess.distances).max() * self.anchors.unit)
        values[is_finite], gradients[is_finite] = guess.values, guess.gradients
        return values, gradients

    def _site_weights(self, coefs: Array) -> Array:
        if self.stage.run is None or not len(self.anchors.sites):
            lacking = self.lacking_sites(coefs)
            measure({self: (lacking, len(lacking))})
        return self.anchors.site_weights(coefs)

    @_in_turn
    def hessians(self, coefs: Array, is_working: bool) -> Array:
        return self.anchors.hessians(self._site_weights(coefs), is_working)

    @_in_turn
    def curvature_and_size(self, coef: Array) -> tuple[float, float]:
        (weights,) = self._site_weights(coef[None])
        return float(weights @ self.anchors.curvatures), float(weights @ self.anchors.sizes)

    @_in_turn
    def settled(
        self,
        search: Callable[[], T],
        fits_of: Callable[[T], Array] | None,
        route_matters: bool,
        is_final: bool,
    ) -> T:
        if self.is_small and self.anchors.slack > _MOST_SLACK:
            return self.stage.exactly(search)

        def checked() -> T:
            found = search()
            if self.stage.run is not None and fits_of is not None and len(coefs := fits_of(found)):
                self._wish(
                    coefs, self._guess(coefs), _AT_FINAL_FIT if is_final else _AT_FIT, is_on_route=False
                )
                if is_final:
                    self.stage.run.finals.setdefault(self, []).append(coefs)
            return found

        return self.stage.settled(checked, route_matters)
