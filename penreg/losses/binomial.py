"""Binomial losses, written in log p and log(1 - p) so that no tail rounds to 0 or 1."""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy.special import gammaln, log_ndtr, xlogy

from penreg._typing import Array
from penreg.losses.glm import FamilyLoss

# A function of eta that gives a log-probability with its first two derivatives.
Tail = Callable[[Array], tuple[Array, Array, Array]]

_CERTAIN = 40.0  # log-odds from which a probability rounds to 1


def _normal(eta: Array) -> tuple[Array, Array, Array]:
    log_p = log_ndtr(eta)
    ratio = np.exp(-(eta**2) / 2 - log_p) / np.sqrt(2 * np.pi)
    return log_p, ratio, -ratio * (eta + ratio)


def _gumbel(eta: Array) -> tuple[Array, Array, Array]:
    """p = 1 - exp(-exp(eta))."""
    hazard = np.exp(np.clip(eta, -40, 6.5))
    slope = hazard / np.expm1(hazard)
    return np.where(eta < -40, eta, np.log(-np.expm1(-hazard))), slope, slope * (1 - hazard - slope)


def _gumbel_rest(eta: Array) -> tuple[Array, Array, Array]:
    """p = exp(-exp(-eta))."""
    hazard = np.exp(np.minimum(-eta, 600))
    return -hazard, hazard, -hazard


# For each link: p as a function of eta, and 1 - p as a function of -eta.
TAILS: dict[str, tuple[Tail, Tail]] = {
    "Probit": (_normal, _normal),
    "CLogLog": (_gumbel, _gumbel_rest),
    "LogLog": (_gumbel_rest, _gumbel),
}


class BinomialLoss(FamilyLoss):
    """`y` is the share of successes, and the trials are part of `var_weights`."""

    def _prepare(self) -> None:
        super()._prepare()
        self._binary = bool(((self.y == 0) | (self.y == 1)).all())
        self._saturated: Array | float = (
            0.0 if self._binary else xlogy(self.y, self.y) + xlogy(1 - self.y, 1 - self.y)
        )

    @property
    def has_counts(self) -> bool:
        return False

    @property
    def has_unknown_totals(self) -> bool:
        return self.trials is None and not self._binary

    def events(self) -> Array | None:
        return self.y == 1 if self._binary else None

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        y, n = self.y, 1.0 if self.trials is None else self.trials
        ways = gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n - n * y + 1)
        return self._below(ways / n + xlogy(y, y) + xlogy(1 - y, 1 - y), eta)

    def by_trial(self) -> tuple[Array, Self]:
        """The long form: a cell's successes and its failures as two rows with counts, and each row's cell."""
        assert self.trials is not None
        counts = np.column_stack([self.y, 1 - self.y]) * self.trials[:, None]
        counts = np.where(np.abs(counts - counts.round()) < 1e-9 * counts, counts.round(), counts)
        cells, failed = np.nonzero(counts)
        long = self.take(cells)
        long.y, long.freq, long.trials = 1.0 - failed, long.freq * counts[cells, failed], None
        long.var_weights = long.var_weights / self.trials[cells]
        long._prepare()
        return cells, long

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        value, slope = super().row_loss(eta)
        mean = self.family.link.inverse(eta)
        return np.where((mean > 0) & (mean < 1), value, np.inf), slope


class LogisticLoss(BinomialLoss):
    has_single_precision = True

    def _prepare(self) -> None:
        super()._prepare()
        self._half_less_y = 0.5 - self.y

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        # In place: on tall data these few lines are much of the time of a path.
        capped = eta if eta.max(initial=0.0) <= _CERTAIN else np.minimum(eta, _CERTAIN)
        slope = np.exp(capped)
        value = slope + 1.0
        slope /= value
        slope -= 0.5  # so that both tails round alike
        slope += self._half_less_y
        np.log(value, out=value)
        if capped is not eta:
            value += eta - capped
        value -= self.y * eta
        return value if self._binary else value + self._saturated, slope

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        tail = np.abs(eta)
        np.exp(np.negative(tail, out=tail), out=tail)
        curvature = np.divide(tail, np.square(1 + tail), out=tail)
        return curvature, curvature

    def log_information_derivatives(self, eta: Array) -> tuple[Array, Array]:
        first = -np.tanh(self.with_offset(eta) / 2)
        return first, (first**2 - 1) / 2


class TailLoss(BinomialLoss):
    """The probit, complementary log-log and log-log links."""

    def _tails(self, eta: Array) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
        success, failure = TAILS[type(self.family.link).__name__]
        return success(eta), failure(-eta)

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        success, failure = self._tails(eta)
        y = self.y
        return self._saturated - y * success[0] - (1 - y) * failure[0], (1 - y) * failure[1] - y * success[1]

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        success, failure = self._tails(eta)
        return -self.y * success[2] - (1 - self.y) * failure[2], success[1] * failure[1]
