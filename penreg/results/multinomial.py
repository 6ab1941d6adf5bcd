"""The results of a multinomial model, and its debiased estimates."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, DesignMatrix, Labelled
from penreg.inference.joint import blended_df
from penreg.report.estimates import by_class
from penreg.results.classes import ClassResults
from penreg.results.contrasts import WithReference
from penreg.results.debiased import Debiased
from penreg.results.prediction import linear_predictor


@one_blas_thread_in_methods
class MultinomialDebiased(WithReference, Debiased):
    """Debiased estimates of a multinomial model, whose intervals and p-values allow for the selection.

    The results' ``debiased`` method returns it. It has the members of any `Debiased` but
    ``get_prediction``. Its `params` have a column for each class, and sum to 0 over the classes:
    each sets its class against the mean of all. For a table against a reference class, use
    ``summary(reference=...)`` or `contrasts`. `wald_test_terms` tests a term in all classes at once.

    Attributes
    ----------
    names : list
        The names of the coefficients that were estimated, as "class:term".
    nobs : float
        The number of observations.
    notes : tuple of str
        The warnings and remarks about the estimates, which the summary also prints.
    """

    def _differences(self, own: Array, base: Array) -> tuple[Array, Array, Array]:
        (estimates, errors, df), has_error, root = self._tested(), self._has_error, self._root()
        places, pair = np.cumsum(has_error) - 1, np.column_stack([own, base])
        is_known, spread = has_error[pair].all(axis=1), np.full(len(own), np.nan)
        first, second = (root[:, places[each]] * errors[each] for each in pair[is_known].T)
        spread[is_known] = np.linalg.norm(first - second, axis=0)
        blended = np.array([blended_df(errors[None, each] ** 2, df[each])[0] for each in pair])
        return estimates[own] - estimates[base], spread, np.minimum(blended, 1e12)


@one_blas_thread_in_methods
@filled
class PenalizedMNLogitResults(WithReference, ClassResults):
    """The results of a penalized multinomial model, in which every class has its own coefficients.

    $results_guide

    Here `params`, `bse` and `pvalues` have a column for each of `classes`, and `predict` gives a
    probability for each. Only differences between classes affect the probabilities, so read the
    coefficients against a reference class, with ``summary(reference=...)`` or `contrasts`. In
    tables and hypotheses a coefficient is named "class:term". The rows of `conf_int` and
    `cov_params` go through the columns of one class after another.

    Attributes
    ----------
    $results_attributes
    """

    _debiased_class = MultinomialDebiased

    def _labelled(self, values: Array, how: str = "columns") -> Labelled:
        index, has_labels = self._data.outcome.index(self._data.schema), self._data.schema.labelled
        assert index is not None
        return (
            pd.DataFrame(values, index, index)
            if how == "cov" and has_labels
            else by_class(values, index, has_labels)
        )

    def _linear(self, X: DesignMatrix, shift: Array | float) -> Array:
        if np.any(shift):
            raise ValueError("A multinomial model takes no offset: one for all classes would change nothing.")
        return np.column_stack(
            [linear_predictor(X, own) for own in self._values.params.reshape(-1, X.shape[1])]
        )

    def _probabilities(self, linear: Array) -> Array:
        return self._class_model.outcome.probabilities(linear)

    def _differences(self, own: Array, base: Array) -> tuple[Array, Array, None]:
        params = self._values.params
        return (
            params[own] - params[base],
            np.sqrt(np.maximum(self._values.covariance.of_differences(own, base), 0)),
            None,
        )

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Log-likelihood", f"{self.llf:.6g}"), *super()._fit_facts()[1:]]

    def get_influence(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available for a multinomial model. Use that of `penreg.logit` on the rows of two classes.

        Parameters
        ----------
        *args
            Ignored.
        **kwargs
            Ignored.

        Raises
        ------
        NotImplementedError
            Always.
        """
        raise NotImplementedError(
            "A multinomial model has no measures of influence. Fit penreg.logit to the rows of two classes, "
            "and use its get_influence()."
        )
