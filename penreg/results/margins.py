"""`results.get_margeff()`: how the mean changes with each column, with delta-method errors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import choose, flag
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array
from penreg.design.penalty_spec import columns_named
from penreg.fitting.data import ModelData
from penreg.fitting.values import FitValues
from penreg.inference.covariance import Covariance
from penreg.objective.matrix import Matrix
from penreg.outcomes.robust_scale import weighted_quantile
from penreg.report.estimates import Estimates, flat
from penreg.report.reportable import Tested

HEADERS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@one_blas_thread_in_methods
class Margins(Tested):
    """The marginal effect of each column, other than the intercept, on the mean response.

    The results' ``get_margeff`` method returns it. Read it with `summary`, `summary_frame` or
    `plot`. The standard errors come from the delta method. They and the z tests take the
    selection as given.

    With ``at="all"`` there is only `margeff`, and the other members raise a ValueError.

    Attributes
    ----------
    margeff : ndarray
        The effects, with 0 for a dropped column. With ``at="all"`` it has a row for each row of
        the data. For classes and grades it has one more axis, with an entry for each class.
    """

    def __init__(
        self, fit: Estimates, covariance: Covariance, margeff: Array, gradients: Array | None
    ) -> None:
        self._fit, self._covariance, self.margeff, self._gradients = fit, covariance, margeff, gradients

    def _over_active(self) -> Array:
        if self._gradients is None:
            raise ValueError(
                "With at='all' there is only margeff, a row of effects for each row of the data."
            )
        return self._gradients

    @property
    def margeff_cov(self) -> Array:
        """The covariance matrix of the effects, with zeros for a dropped column."""
        return self._covariance.between(self._over_active(), self._over_active())

    @property
    def margeff_se(self) -> Array:
        """The standard errors of the effects, with NaN for a dropped column."""
        variances = np.maximum(self._covariance.of_rows(self._over_active()), 0.0)
        has_none = self._fit.frame["dropped"] | self._fit.frame.get("at_bound", False)
        return self._labelled(np.where(has_none, np.nan, np.sqrt(variances)))

    def _labelled(self, values: Array) -> Array:
        return values.reshape(self.margeff.shape, order="F") if values.ndim == 1 else values

    def _tested(self) -> tuple[Array, Array, None]:
        return flat(self.margeff), flat(self.margeff_se), None

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effects with their standard errors, tests and intervals, as a data frame.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, under the same headers as in statsmodels.
        """
        frame = self._estimates(alpha).frame.drop(columns="dropped").set_index("term").rename_axis(None)
        headers = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return frame.set_axis([dict(self._fit.facts)["Effect"], *headers], axis=1)

    def _estimates(self, alpha: float) -> Estimates:
        return replace(
            self._fit, frame=self._tidy(self._fit.frame["term"], alpha, self._fit.frame["dropped"])
        )

    def __repr__(self) -> str:
        return "<Margins at each row; see margeff>" if self._gradients is None else super().__repr__()


class _Points(NamedTuple):
    """The rows at which effects are taken, over the active columns, with their offsets and weights."""

    X: Matrix
    fixed: Array  # the value that `atexog` gives each column, or NaN
    shift: Array
    weights: Array

    def column(self, k: int) -> Array:
        is_free = np.isnan(self.fixed[k])
        return self.X.dense(np.array([k]))[:, 0] if is_free else np.full(self.X.n, self.fixed[k])

    def eta(self, b: Array) -> Array:
        is_free = np.isnan(self.fixed)
        return self.X.times(b * is_free) + b[~is_free] @ self.fixed[~is_free] + self.shift

    def mean_times(self, factors: Array) -> Array:
        """The weighted mean of each column times the `factors`."""
        weights = self.weights * factors
        return np.where(np.isnan(self.fixed), self.X.transposed_times(weights), self.fixed * weights.sum())


def points_of(data: ModelData, active: Array, at: str, atexog: Mapping[Hashable, float] | None) -> _Points:
    if at == "all":
        stored, shift, weights = (
            data.observed,
            data.observations.shift,
            np.ones(len(data.observations.y)),
        )
    else:
        stored, shift, weights = data.sample.X, data.sample.loss.offset, data.sample.loss.weights
    X, shift = Matrix(stored).take(active), 0 * weights if shift is None else shift
    if at in ("median", "mean", "zero"):
        if at == "median":
            each = (X.dense(np.array([k]))[:, 0] for k in range(X.p))
            row = np.array([weighted_quantile(column, weights, 0.5) for column in chain(each, [shift])])
        else:
            row = np.append(X.transposed_times(weights), weights @ shift)
            row[:-1] *= (at == "mean") | (data.schema.intercept[active] != 0)
        X, shift, weights = Matrix(row[None, :-1]), row[-1:], np.ones(1)
    if not isinstance(atexog, Mapping | None):
        raise TypeError("atexog must be a dict from column names or positions to values.")
    fixed = np.full(len(active), np.nan)
    for name, value in (atexog or {}).items():
        is_position = isinstance(name, int) and 0 <= name < len(data.schema.names)
        columns = np.array([name]) if is_position else columns_named(data.schema, [name], "atexog")[0]
        fixed[np.isin(active, columns)] = value
    return _Points(X, fixed, shift, weights)


def _with_derivatives(data: ModelData, in_logs: bool) -> Callable[[Array], tuple[Array, Array, Array]]:
    """The mean, or its log, as a function of eta with two derivatives."""

    def slope(eta: Array) -> Array:
        return data.outcome.mean_slope(eta) / (data.outcome.mean(eta) if in_logs else 1.0)

    def response(eta: Array) -> tuple[Array, Array, Array]:
        step = 1e-5 * (np.abs(eta).mean() or 1.0)
        mean = np.log(data.outcome.mean(eta)) if in_logs else data.outcome.mean(eta)
        return mean, slope(eta), (slope(eta + step) - slope(eta - step)) / (2 * step)

    return response


def checked_options(at: str, method: str, dummy: bool, count: bool) -> tuple[str, str, bool, bool]:
    at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
    method = choose("method", method, HEADERS)
    dummy, count = flag("dummy", dummy), flag("count", count)
    if (dummy or count) and method.endswith("ex"):
        raise ValueError("dummy and count take steps of 1 in a column, so use method='dydx' or 'eydx'.")
    return at, method, dummy, count


def steps_in(
    data: ModelData, j: int, own: Array, dummy: bool, count: bool
) -> tuple[Array | float, Array | float, int] | None:
    """Where column j, now at `own`, is moved from and to, and how far that is; None for a derivative."""
    if not (dummy or count):
        return None
    column = Matrix(data.observations.X).dense(np.array([j]))
    if np.isin(column, (0, 1)).all():
        return (0.0, 1.0, 1) if dummy else None
    return (own - 1, own + 1, 2) if count and (column == column.round()).all() and column.min() >= 0 else None


def margins_of(
    data: ModelData, values: FitValues, fit: Estimates, at: str, method: str,
    atexog: Mapping[Hashable, float] | None, dummy: bool, count: bool,
) -> Margins:  # fmt: skip
    active = np.flatnonzero(~values.dropped)
    at, method, dummy, count = checked_options(at, method, dummy, count)
    if data.schema.absorbed and method.startswith("ey"):
        raise ValueError(
            f"method={method!r} divides by each row's mean, whose error includes that of its absorbed "
            "effects, which is not estimated. Use 'dydx' or 'dyex', or model the log of the response."
        )
    points = points_of(data, active, at, atexog)
    b, response = values.params[active], _with_derivatives(data, method.startswith("ey"))
    eta, weights, p = points.eta(b), points.weights, len(values.params)
    _, first, second = response(eta)
    effects, gradients = np.zeros((len(eta) if at == "all" else 1, p)), np.zeros((p, len(active)))
    for k, j in enumerate(active.tolist()):
        if (step := steps_in(data, j, own := points.column(k), dummy, count)) is not None:
            low, high, width = step
            below, above = (response(eta + b[k] * (end - own)) for end in (low, high))
            effect = (above[0] - below[0]) / width
            gradients[j] = points.mean_times(above[1] - below[1]) / width
            gradients[j, k] = weights @ (above[1] * high - below[1] * low) / width
        else:
            scale = own if method.endswith("ex") else 1.0
            effect = b[k] * first * scale
            gradients[j] = b[k] * points.mean_times(second * scale)
            gradients[j, k] += weights @ (first * scale)
        effects[:, j] = effect if at == "all" else weights @ effect
    facts = [*fit.facts, ("Effect", HEADERS[method]), ("At", at)]
    shown = np.flatnonzero(~data.schema.is_intercept)
    fit = replace(
        fit.of_terms(shown), title=f"{fit.title}: marginal effects", statistic="z", ratio=None, facts=facts
    )
    if at == "all":
        return Margins(fit, values.covariance, effects[:, shown], None)
    return Margins(
        fit, values.covariance, effects[0, shown], gradients[shown][:, ~values.without_error[active]]
    )
