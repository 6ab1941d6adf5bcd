"""The cumulative model of ordered grades: P(y <= j) = F(threshold_j - eta)."""

from typing import Self

import numpy as np
from scipy.linalg import lapack

from penreg._typing import Array
from penreg.losses.base import Columns
from penreg.losses.cumulative import LINKS, Interval
from penreg.losses.profiled import ProfiledLoss, SecondOrder

_MOST_STEPS, _MOST_HALVINGS = 100, 20
_LAST_GAIN = 1e-14  # times the size of eta; a step that gains no more leaves next to no error
# A trial step that flings eta so far, and fits so badly, will be refused whatever its thresholds.
_HOPELESS_LOSS, _HOPELESS_STEP = 20, 30
_ROUGH_GAIN = 1e-3  # of the loss
_PROBE = 1e-4  # the step in eta of a difference that gives a third derivative


def between_thresholds(thresholds: Array, grades: Array, eta: Array) -> tuple[Array, Array]:
    """The upper and lower end of each row's interval."""
    ends = np.full((*thresholds.shape[:-1], 1), np.inf)
    padded = np.concatenate([-ends, thresholds, ends], axis=-1)
    return padded[..., 1:].take(grades, -1) - eta, padded.take(grades, -1) - eta


class OrdinalLoss(ProfiledLoss):
    """`y` numbers the grades. The nuisance parameters are the thresholds between those that occur."""

    has_baseline = has_classes = True

    def __init__(self, link_name: str, y: Array, **rows: Array | None) -> None:
        self.link_name, self.n_grades = link_name, int(y.max()) + 1  # a part of the rows may lack some
        super().__init__(y, **rows)

    def _prepare(self) -> None:
        super()._prepare()
        self.present, self.grades = np.unique(self.y, return_inverse=True)
        self.nuisance_df = len(self.present) - 1
        self._weights_by_grade = (self.grades[:, None] == np.arange(len(self.present))) * self.weights[
            :, None
        ]

    def initial_eta(self) -> float:
        return 0.0

    def pearson(self, eta: Array, n_params: float) -> float:
        return self.weight_scale

    def _intervals(self, eta: Array, thresholds: Array) -> Interval:
        return LINKS[self.link_name].interval(*between_thresholds(thresholds, self.grades, eta))

    def _in_thresholds(self, at: Interval) -> tuple[Array, Array, Array, Array]:
        """The mean loss, its gradient, and the two diagonals of its Hessian, with a 0 to end the shorter."""
        by_upper, by_lower, upper, lower, cross = (each @ self._weights_by_grade for each in at[1:])
        gradient = by_upper[..., :-1] + by_lower[..., 1:]
        return at.value @ self.weights, gradient, upper[..., :-1] + lower[..., 1:], cross[..., 1:]

    def _first_thresholds(self, eta: Array) -> Array:
        """Roughly the quantiles of eta plus noise: exact if eta is constant, and close if it separates."""
        quantile = LINKS[self.link_name].quantile
        shares = np.cumsum(self._weights_by_grade.sum(axis=0))[:-1].clip(1e-15, 1 - 1e-15)
        mean, noise = (eta @ self.weights)[:, None], np.diff(quantile(np.array([0.16, 0.84])))[0] / 2
        sd = np.sqrt((eta - mean) ** 2 @ self.weights)[:, None]
        of_eta = sd / noise * quantile(shares)
        for fit in np.flatnonzero(sd > noise):
            order = np.argsort(eta[fit])
            below = np.cumsum(self.weights[order]) - self.weights[order] / 2
            of_eta[fit] = np.interp(shares, below, eta[fit, order]) - mean[fit]
        return mean + (sd * of_eta + noise * quantile(shares)) / np.hypot(sd, noise)

    def best_nuisance(self, eta: Array, roughly: bool = False) -> Array:
        """By Newton's method, for all fits at once; the problem is convex, and its Hessian tridiagonal."""
        etas = np.atleast_2d(eta)
        thresholds = self._first_thresholds(etas)
        state, size = self._in_thresholds(self._intervals(etas, thresholds)), 1 + np.abs(etas).max(axis=1)
        longest = 4 + np.ptp(etas, axis=1, keepdims=True) / 8  # where the loss is all but straight
        fits = np.flatnonzero((state[0] < _HOPELESS_LOSS) | (longest[:, 0] < _HOPELESS_STEP))
        for _ in range(_MOST_STEPS if thresholds[fits].size else 0):
            gradient, diagonal, beside = (each[fits] for each in state[1:])
            step = _solve_tridiagonal(diagonal + np.abs(gradient) / longest[fits], beside, -gradient)
            is_last = ~(
                -np.vecdot(gradient, step) > (_ROUGH_GAIN * state[0] if roughly else _LAST_GAIN * size)[fits]
            )
            is_safe = is_last & (np.diff(thresholds[fits] + step) > 0).all(axis=1)
            thresholds[fits[is_safe]] += step[is_safe] * (np.abs(step[is_safe]) < 0.5)
            fits = pending = fits[~is_last]
            step = step[~is_last]
            for _ in range(_MOST_HALVINGS):
                if not len(pending):
                    break
                trial = self._in_thresholds(self._intervals(etas[pending], thresholds[pending] + step))
                is_better = trial[0] < state[0][pending]
                thresholds[pending[is_better]] += step[is_better]
                for kept, new in zip(state, trial):
                    kept[pending[is_better]] = new[is_better]
                pending, step = pending[~is_better], step[~is_better] / 2
            if not len(fits := np.setdiff1d(fits, pending) if len(pending) else fits):
                break
        return thresholds.reshape(*eta.shape[:-1], self.nuisance_df)

    def row_terms(self, eta: Array, nuisance: Array) -> tuple[Array, Array]:
        at = self._intervals(eta, nuisance)
        return at.value, -(at.by_upper + at.by_lower)

    def _by_threshold(self, upper: Array, lower: Array) -> Array:
        """Weighted values for the two ends of each row's interval, as an array (thresholds, rows)."""
        weights = self._weights_by_grade.T
        return weights[:-1] * upper[..., None, :] + weights[1:] * lower[..., None, :]

    def second_order(self, eta: Array, nuisance: Array) -> SecondOrder:
        at, index = self._intervals(eta, nuisance), np.arange(self.nuisance_df)
        own, (diagonal, beside) = np.zeros((*nuisance.shape, len(index))), self._in_thresholds(at)[2:]
        own[..., index, index] = diagonal
        own[..., index[1:], index[:-1]] = own[..., index[:-1], index[1:]] = beside[..., :-1]
        bend, with_upper, with_lower = at.in_shift
        return SecondOrder(bend * self.weights, self._by_threshold(with_upper, with_lower), own)

    def nuisance_scores(self, eta: Array, nuisance: Array) -> Array:
        at = self._intervals(eta, nuisance)
        return self._by_threshold(at.by_upper, at.by_lower)

    def losses_under(self, nuisance: Array, eta: Array, fitted: Self | None = None) -> Array:
        """No fit can give a probability to a grade that it has not seen, so such rows count as 0."""
        seen = np.arange(nuisance.shape[-1] + 1) if fitted is None else fitted.present
        is_seen = np.isin(self.y, seen)
        ends = between_thresholds(nuisance, np.searchsorted(seen, self.y) * is_seen, eta)
        with np.errstate(all="ignore"):
            return np.where(is_seen, LINKS[self.link_name].interval(*ends).value, 0.0)

    def bias_pull(self, X: Columns, eta: Array, variances: Array) -> Array:
        """Cox and Snell's formula, in which the thresholds err together, as one intercept would."""
        at, link = self.settled(eta), LINKS[self.link_name]
        weights = self.weights * (variances + 1 / max(at.second.curvature.sum(), 1e-100))
        in_eta, in_thresholds = np.zeros(len(eta)), np.zeros(self.nuisance_df + 2)
        for grade in range(self.nuisance_df + 1):  # the expectation is a sum over what each row might be
            ends = np.array(between_thresholds(at.nuisance, np.full(len(eta), grade), at.eta))
            with np.errstate(all="ignore"):
                here, above, below = (link.interval(*(ends - shift)) for shift in (0.0, _PROBE, -_PROBE))
                third, slope = (
                    (above.in_shift - below.in_shift) / (2 * _PROBE),
                    -here.by_upper - here.by_lower,
                )
                terms = np.nan_to_num(weights * np.exp(-here.value) * (third - 2 * here.in_shift * slope))
            in_eta += terms[0]
            in_thresholds[[grade + 1, grade]] += terms[1:].sum(axis=1)
        return X.transposed_times(in_eta - at.second.whitening @ in_thresholds[1:-1] @ at.coupling)


def _solve_tridiagonal(diagonal: Array, beside: Array, right: Array) -> Array:
    """A system in each row, as one long one: the last of each row's `beside` is 0. A lost fit gets zeros."""
    is_finite = np.isfinite(diagonal + beside + right).all(axis=1, keepdims=True)
    diagonal = np.where(is_finite, diagonal * (1 + 1e-13) + 1e-100, 1.0).ravel()
    beside, known = (np.where(is_finite, each, 0.0).ravel() for each in (beside, right))
    if len(known) > 1:
        *_, solution, failed = lapack.dptsv(diagonal, beside[:-1], known)
        if not failed:
            return solution.reshape(right.shape)
    return (known / np.abs(diagonal)).reshape(right.shape)
