"""What the driver knows of a set of rows: their moments, and their loss without its rows."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from penreg._typing import Array, DesignMatrix
from penreg.design.design import Observations
from penreg.losses.base import Likelihood, Loss
from penreg.losses.binomial import BinomialLoss, LogisticLoss
from penreg.losses.glm import LogLinkLoss
from penreg.outcomes.base import Outcome
from penreg.partitioned.moments import Moments
from penreg.partitioned.sums import Range
from penreg.storage.kinds import storage_of

NEEDS_ROWS = (
    "This needs the single rows, and those of a Dask DataFrame are never collected. Use a model of rows in "
    "memory: data.compute() if they fit there, or else a sample, such as data.sample(frac=0.01).compute()."
)
_FLAGS = (
    "quadratic",
    "convex",
    "estimates_dispersion",
    "shifts_with_eta",
    "can_separate",
    "is_robust",
    "scale",
)


@dataclass(frozen=True)
class LogSum:
    log: float

    def __add__(self, other: "LogSum") -> "LogSum":
        return LogSum(np.logaddexp(self.log, other.log))


class Totals(NamedTuple):
    """Sums over rows. Binomial counts have a row for each cell, and a `long` row for each kind of outcome."""

    moments: Moments  # of the columns, and last of the response less the offset
    rows: int
    cells: int  # those of them that are counts of trials
    long_rows: int
    nobs: float
    trials: float
    successes: float  # the sum of the response over the trials
    events: float  # and over the observations
    shares: int  # rows whose response is neither 0 nor 1
    fractions: int  # and is no whole number
    without_trials: int  # blocks whose weights are not numbers of trials
    log_weights: float
    y: Range
    y_sum: float  # weighted, like the next
    offset_sum: float
    log_exposure: LogSum

    @classmethod
    def of(cls, X: DesignMatrix, loss: Loss) -> "Totals":
        y, freq, var_weights, ones = loss.y, loss.freq, loss.var_weights, np.ones(len(loss.y))
        trials, offset = ones if loss.trials is None else loss.trials, loss.with_offset(0 * ones)
        weights, top = freq * var_weights, offset.max()
        moments = Moments.of(storage_of(X).with_columns((y - offset)[:, None]), weights)
        shares = int(np.count_nonzero((y != 0) & (y != 1)))
        return cls(
            moments=moments,
            rows=len(y),
            cells=0 if loss.trials is None else len(y),
            long_rows=len(y) + shares,
            nobs=freq.sum(),
            trials=float(freq @ trials),
            successes=float((freq * trials) @ y),
            events=float(freq @ y),
            shares=shares,
            fractions=int(np.count_nonzero(y != y.round())),
            without_trials=int(not loss.weights_count_trials),
            log_weights=float(freq @ np.log(var_weights)),
            y=Range.of(y),
            y_sum=float(weights @ y),
            offset_sum=float(weights @ offset),
            log_exposure=LogSum(top + np.log(weights @ np.exp(offset - top))),
        )

    @property
    def columns(self) -> Moments:
        return self.moments.take(slice(-1))


def _whole(count: float) -> float:
    return float(round(count)) if abs(count - round(count)) < 1e-12 * count else float(count)


class SummedLoss(Likelihood):
    """A loss of which only the totals are here. Asking for its rows gives the reason."""

    def __init__(self, outcome: Outcome, totals: Totals, by_trial: bool) -> None:
        y = np.array(
            [totals.y.least, totals.y.greatest, *[0.5] * bool(totals.shares and totals.y.greatest == 1)]
        )
        arrays = {"trials": np.ones(len(y))} if totals.cells else {}
        # It has the formulas, and two or three rows of the same kind as the data's.
        self.kind: Loss = copy.copy(outcome.loss(Observations(np.zeros((len(y), 0)), y, arrays)))
        self._totals, self._by_trial = totals, by_trial
        for name in _FLAGS:
            setattr(self, name, getattr(self.kind, name))
        self.nobs, self.total = _whole(totals.trials if by_trial else totals.nobs), totals.moments.total
        self.weight_scale = self.total / totals.trials
        vars(self.kind).update(nobs=self.nobs, total=self.total, weight_scale=self.weight_scale)
        self.is_canonical = (
            self.quadratic or isinstance(self.kind, LogisticLoss) or getattr(self.kind, "power", 0) == 1
        )
        self.weights_count_trials = not totals.without_trials
        self.has_counts = not (totals.fractions or isinstance(self.kind, BinomialLoss))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("y", "freq", "var_weights", "weights", "offset", "trials") or hasattr(Loss, name):
            raise ValueError(NEEDS_ROWS)
        raise AttributeError(name)

    @property
    def has_unknown_totals(self) -> bool:
        return self.kind.has_unknown_totals

    def event_count(self) -> float | None:
        totals = self._totals
        if not isinstance(self.kind, BinomialLoss) or (totals.shares and not self._by_trial):
            return None
        events = totals.successes if self._by_trial else totals.events
        return _whole(min(events, self.nobs - events))

    def misfit(self, value: Array) -> Array:
        return self.kind.misfit(value)

    def apparent_error(self, value: Array) -> Array:
        return self.kind.apparent_error(value)

    def likelihood_scale(self, value: float) -> float:
        return self.kind.likelihood_scale(value)

    def initial_eta(self) -> float:
        """As the rows' own loss has it."""
        totals, mean = self._totals, self._totals.y_sum / self.total
        with np.errstate(all="ignore"):
            eta = float(self.kind.link(np.array([mean]))[0])
        if isinstance(self.kind, LogLinkLoss):
            return eta - float(totals.log_exposure.log - np.log(self.total))
        return eta - totals.offset_sum / self.total
