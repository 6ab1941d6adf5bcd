"""What the results of multinomial and ordinal models share: they predict probabilities."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._messages import choose
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Column, DesignMatrix, Frame, Labelled
from penreg.design.rows import Rows
from penreg.objective.matrix import Matrix
from penreg.results.base import PenalizedResults
from penreg.results.class_margins import class_margins_of
from penreg.results.class_model import ClassModel, class_model_of
from penreg.results.class_prediction import ClassPrediction
from penreg.results.margins import Margins
from penreg.results.prediction import rows_for_intervals


@one_blas_thread_in_methods
class ClassResults(PenalizedResults):
    @cached_property
    def _class_model(self) -> ClassModel:
        return class_model_of(self._data, self._values)

    @property
    def classes(self) -> list[object]:
        """A list of the response's labels, in the order of the columns of the predictions."""
        return list(self._class_model.outcome.classes)

    def _linear(self, X: DesignMatrix, shift: Array | float) -> Array:
        raise NotImplementedError

    def _probabilities(self, linear: Array) -> Array:
        raise NotImplementedError

    @filled
    def predict(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        which: str = "mean",
    ) -> Labelled:  # fmt: skip
        """Predict the probability of each class or grade, for new rows or for the fitted ones.

        Parameters
        ----------
        $new_rows
        which : {"mean", "class", "linear"}, default "mean"
            The probabilities, the most probable label, or the linear predictor ``x'b``. A
            multinomial model has a linear predictor for each class, and no offset.

        Returns
        -------
        DataFrame, Series or ndarray
            The probabilities have a row for each row, and a column for each of `classes`. A row
            with a missing value gives NaN, unless the model imputes.

        See Also
        --------
        get_prediction : Probabilities with standard errors and intervals.
        """
        return self._predicted(*self._to_predict(exog, transform, offset, exposure), which)

    def _predicted(self, X: DesignMatrix, shift: Array | float, rows: Rows, which: str) -> Labelled:
        which, values = choose("which", which, ("mean", "class", "linear")), self._linear(X, shift)
        if which != "linear":
            values = self._probabilities(values)
        if which == "class":
            labels = pd.Series(self.classes).iloc[values.argmax(axis=1)]
            values = labels.where(~np.isnan(values[:, 0])).to_numpy()
        if rows.labels is None:
            return values
        return (
            pd.Series(values, rows.labels)
            if values.ndim == 1
            else pd.DataFrame(values, rows.labels, self.classes)
        )

    @filled
    def get_prediction(  # type: ignore[override]
        self, exog: Frame = None, transform: bool = True, offset: Column = None
    ) -> ClassPrediction:
        """Predict the probabilities with standard errors and intervals, which take the selection as given.

        Parameters
        ----------
        exog : data frame, array_like or sparse matrix, optional
            The rows to predict, as in `predict`. The default is the fitted rows.
        transform : bool, default True
            Whether to apply the formula to `exog`. With False, pass the design matrix itself.
        offset : float, array_like or str, optional
            The rows' offset in an ordinal model, as in `predict`.

        Returns
        -------
        ClassPrediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        X, shift, rows, _ = rows_for_intervals(self._data, exog, transform, offset, None, None)
        model, shares = self._class_model, self._probabilities(self._linear(X, shift))
        errors, shifts = np.empty_like(shares), np.broadcast_to(shift, len(shares))
        for some, part in Matrix(X).in_blocks(len(model.values) + len(self.classes) ** 2):
            errors[some] = model.errors(part.dense(model.columns), shifts[some])
        return ClassPrediction(shares, errors + 0.0 * shares, rows.labels, self.classes)

    @property
    def fittedvalues(self) -> Labelled:
        """The fitted probabilities of the model's rows, with a column for each of `classes`."""
        return self.predict()

    @property
    def resid(self) -> Labelled:
        """The residuals: for each row and class, 1 if the row is in the class, less its probability."""
        return (self._data.observations.y[:, None] == np.arange(len(self.classes))) - self.fittedvalues

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Mapping[Hashable, float] | None = None,
        dummy: bool = False, count: bool = False,
    ) -> Margins:  # fmt: skip
        """Estimate how the probability of each class or grade changes with each column.

        Each column is moved alone. The standard errors take the selection and lambda as given.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}, default "overall"
            "overall" averages the effects of the rows, and "all" gives each row's. The others give
            the effect where the columns are at their means, at their medians or at 0.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            The derivative of the probability y in the column x, or an elasticity: "ey" stands
            for the log of y, and "ex" for the log of x.
        atexog : dict, optional
            Values at which to hold some columns, by name or by position.
        dummy : bool, default False
            For a 0/1 column, whether to use the change from 0 to 1.
        count : bool, default False
            For a column of counts, whether to use half the change from one less to one more.

        Returns
        -------
        Margins
            Its ``margeff`` and ``margeff_se`` have a row for each column, and a column for each class.
        """
        return class_margins_of(
            self._data, self._class_model, self._described(), at, method, atexog, dummy, count
        )
