"""The results of an ordinal model."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, DesignMatrix, Labelled
from penreg.inference.nuisance import Nuisance
from penreg.losses.cumulative import LINKS
from penreg.losses.ordinal import OrdinalLoss, between_thresholds
from penreg.report.estimates import Estimates, tidy
from penreg.results.classes import ClassResults
from penreg.results.prediction import linear_predictor


@one_blas_thread_in_methods
@filled
class PenalizedOrdinalResults(ClassResults):
    """The results of a penalized ordinal model. A positive coefficient makes the higher grades likelier.

    $results_guide

    It also has `thresholds`, `thresholds_se` and `classes`, the grades in their order. Its
    `predict` gives a probability for each grade. AIC and BIC count the thresholds as parameters.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def _nuisance(self) -> Nuisance:
        assert self._values.nuisance is not None
        return self._values.nuisance

    @property
    def _threshold_names(self) -> list[str]:
        return [f"{below}|{above}" for below, above in pairwise(self.classes)]

    def _by_threshold(self, values: Array) -> Labelled:
        return (
            pd.Series(values, self._threshold_names, copy=True)
            if self._data.schema.labelled
            else values.copy()
        )

    @property
    def thresholds(self) -> Labelled:
        """The K - 1 thresholds, in ``P(y <= grade j) = F(threshold_j - x'b)``, named as in "low|high".

        They are those of R's ``polr``. statsmodels reports the first, and the logs of their differences.
        """
        return self._by_threshold(self._nuisance.estimates)

    @property
    def thresholds_se(self) -> Labelled:
        """The standard errors of the `thresholds`, which take the selection as given."""
        return self._by_threshold(self._nuisance.errors)

    def _linear(self, X: DesignMatrix, shift: Array | float) -> Array:
        return linear_predictor(X, self._values.params) + shift

    def _probabilities(self, linear: Array) -> Array:
        return self._class_model.outcome.probabilities(self._nuisance.estimates - linear[:, None])

    @property
    def resid_deviance(self) -> Labelled:
        """The deviance residuals: positive where a higher linear predictor would suit the row better."""
        observations = self._data.observations
        loss, grades = self._data.outcome.loss(observations), observations.y.astype(int)
        assert isinstance(loss, OrdinalLoss)
        ends = between_thresholds(self._nuisance.estimates, grades, np.asarray(self.predict(which="linear")))
        with np.errstate(all="ignore"):
            at = LINKS[loss.link_name].interval(*ends)
            residuals = np.sign(at.by_upper + at.by_lower) * np.sqrt(2 * loss.var_weights * at.value)
        return self._labelled(np.where(grades >= 0, residuals, np.nan), "rows")

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Log-likelihood", f"{self.llf:.6g}"), *super()._fit_facts()[1:]]

    def _estimates(self, alpha: float) -> Estimates:
        """With the thresholds below the coefficients. Like an intercept, they have no column's SD."""
        estimates, values, errors = super()._estimates(alpha), self._nuisance.estimates, self._nuisance.errors
        half, untested = -special.ndtri(alpha / 2) * errors, np.full(len(values), np.nan)
        thresholds = tidy(
            self._threshold_names, values, errors, untested, untested, values - half, values + half
        )
        frame = pd.concat(
            [estimates.frame, thresholds.reindex(columns=estimates.frame.columns, fill_value=False)]
        )
        return replace(estimates, frame=frame.reset_index(drop=True), sd=np.append(estimates.sd, untested))
