"""Predictions with their standard errors and intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from penreg._messages import number, warn
from penreg._threads import one_blas_thread, one_blas_thread_in_methods
from penreg._typing import Array, Column, DesignMatrix, Frame
from penreg.design.columns import as_numbers
from penreg.design.design import Observations
from penreg.design.new_data import new_rows, row_argument
from penreg.design.rows import Rows
from penreg.fitting.data import ModelData
from penreg.fitting.values import FitValues
from penreg.inference.unidentified import unidentified_rows
from penreg.objective.matrix import Matrix
from penreg.outcomes.base import LinearOutcome, Outcome
from penreg.storage.kinds import storage_of


def rows_to_predict(
    data: ModelData, exog: Frame, transform: bool, offset: Column, exposure: Column
) -> tuple[DesignMatrix, Array | float, Rows]:
    """The design matrix, what is added to eta, and the rows; the model's own if `exog` is None."""
    schema = data.schema
    shifts: dict[str, Array] = {}
    X, rows = (data.observed, data.rows) if exog is None else new_rows(schema, exog, transform)
    for name, given in (("offset", offset), ("exposure", exposure)):
        if name == "exposure" and given is not None and name not in schema.sources:
            raise ValueError(
                "The model was fitted without an exposure; pass its log as offset= if you mean to add one."
            )
        if exog is None and given is None:
            shifts |= {name: data.observations.arrays[name]} if name in schema.sources else {}
        elif (column := row_argument(schema, name, given, rows)) is not None:
            shifts[name] = values = as_numbers(column, name)
            rows.require(~(values <= 0) | (name == "offset"), values, name, "it must be positive")
    shift = Observations(X, np.zeros(0), shifts).shift
    return X, 0.0 if shift is None else shift, rows


def _warn_of_unidentified(data: ModelData, X: DesignMatrix, rows: Rows) -> None:
    if data.has_rows and len(lost := unidentified_rows(data.sample, X)):
        warn(
            f"The data cannot estimate the mean of {len(lost)} of these rows (the first is row "
            f"{rows.label(int(lost[0]))!r}): no fitted row is like them, as with an empty cell. Their "
            "predictions and intervals assume that the effects which were left out are 0."
        )


def _weights_to_predict(data: ModelData, exog: Frame, weights: Column, rows: Rows) -> Array | float | None:
    """The rows' variance weights; None if they were not given and 1 is no plausible stand-in."""
    if weights is not None:
        values = as_numbers(row_argument(data.schema, "weights", weights, rows), "weights")
        rows.require(~(values < 0), values, "weights", "it must be 0 or more")
        return values
    if "var_weights" not in data.schema.sources:
        return 1.0
    fitted = None if data.stored is None else data.observations.arrays["var_weights"]
    if exog is None:
        return fitted
    return 1.0 if fitted is not None and fitted[fitted > 0].min() <= 1 <= fitted.max() else None


def rows_for_intervals(
    data: ModelData, exog: Frame, transform: bool, offset: Column, exposure: Column, weights: Column
) -> tuple[DesignMatrix, Array | float, Rows, Array | float | None]:
    """As `rows_to_predict`, with the rows' weights, and a warning of rows whose mean cannot be estimated."""
    if data.schema.absorbed:
        raise ValueError(
            "An interval for a row needs the errors of its absorbed effects, which are not estimated. Use "
            "predict for the means, or put the effects in the formula as C(...) and list them in unpenalized."
        )
    X, shift, rows = rows_to_predict(data, exog, transform, offset, exposure)
    if exog is not None:
        _warn_of_unidentified(data, X, rows)
    if data.fills_gaps and len(lost := np.flatnonzero(~storage_of(X).finite_rows())):
        warn(
            f"{len(lost)} of these rows have missing values (the first is row {rows.label(int(lost[0]))!r}), "
            "and get no interval. predict() gives their means."
        )
    return X, shift, rows, _weights_to_predict(data, exog, weights, rows)


def linear_predictor(X: DesignMatrix, params: Array) -> Array:
    """A row is NaN where any of its columns is missing, even a dropped one, as in the fit."""
    with np.errstate(invalid="ignore"):
        return X @ params + np.where(storage_of(X).finite_rows(), 0.0, np.nan)


class NewResponses(NamedTuple):
    """How a linear model's responses vary about their means."""

    variance: float
    weights: Array | float | None
    df: float | None = None  # of the variance, if they are not those of the means' errors


@one_blas_thread_in_methods
class Prediction:
    """Predictions with their standard errors and intervals.

    A ``get_prediction`` method returns it. Read it with `summary_frame`. The intervals of a fit's
    results take the selection as given, and those of ``debiased()`` allow for it.

    Attributes
    ----------
    predicted_mean : ndarray
        The predicted mean of each row; in a Cox model, its hazard ratio.
    se_mean : ndarray
        The standard errors of those predictions, by the delta method.
    """

    _noise_df: float | None = None  # a pickle of the first release has none

    @one_blas_thread
    def __init__(
        self, outcome: Outcome, eta: Array, error: Array, df: Array | float | None, labels: pd.Index | None,
        noise: NewResponses | None,
    ) -> None:  # fmt: skip
        self._outcome, self._labels, self._eta, self._error = outcome, labels, eta, error + 0.0 * eta
        self._distribution = stats.norm() if df is None else stats.t(np.minimum(df, 1e12))
        self._noise = None if noise is None else noise.variance
        self._weights, self._noise_df = (None, None) if noise is None else (noise.weights, noise.df)
        self.predicted_mean = outcome.mean(eta)
        self.se_mean = np.abs(outcome.mean_slope(eta)) * self._error

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give intervals for the rows' means, or for new responses.

        An interval for the mean is made for the linear predictor, and then transformed.

        Parameters
        ----------
        obs : bool, default False
            Whether to give the wider interval for a new response. Only a linear model has one; any
            other raises a ValueError.
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        ndarray of shape (n, 2)
            The lower and upper limit for each row.
        """
        tail = number("alpha", alpha, 0, 1) / 2
        half = self._distribution.isf(tail) * self._error
        if obs:
            if self._noise is None:
                raise ValueError(
                    "obs=True needs a linear model; other models give intervals for the mean only."
                )
            if self._weights is None:
                warn(
                    "The model has var_weights, but these rows' are not known, so the interval is for a "
                    "response of weight 1. Pass weights= to get_prediction: values, or a column name."
                )
            distribution = self._distribution if self._noise_df is None else stats.t(self._noise_df)
            with np.errstate(divide="ignore"):
                spread = np.sqrt(np.divide(self._noise, 1.0 if self._weights is None else self._weights))
            half = np.hypot(half, distribution.isf(tail) * spread)
        return np.sort(self._outcome.mean(np.column_stack([self._eta - half, self._eta + half])))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions with their standard errors and intervals, as a data frame.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        pandas.DataFrame
            The columns are "mean", "mean_se", "mean_ci_lower" and "mean_ci_upper". A linear model
            adds "obs_ci_lower" and "obs_ci_upper", the interval for a new response.
        """
        table = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean}, self._labels)
        table[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha)
        if self._noise is not None:
            table[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(True, alpha)
        return table


def prediction_of(
    outcome: Outcome, fit: FitValues, X: DesignMatrix, shift: Array | float, labels: pd.Index | None,
    weights: Array | float | None,
) -> Prediction:  # fmt: skip
    """With the selection taken as given."""
    variances, columns = np.empty(X.shape[0]), fit.covariance.columns
    for rows, part in Matrix(X).in_blocks(len(columns)):
        variances[rows] = fit.covariance.of_rows(part.dense(columns))
    error = np.sqrt(np.maximum(variances, 0.0))
    noise = NewResponses(fit.scale, weights) if isinstance(outcome, LinearOutcome) else None
    df = fit.nobs - fit.n_params if fit.use_t else None
    return Prediction(outcome, linear_predictor(X, fit.params) + shift, error, df, labels, noise)
