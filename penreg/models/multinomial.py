"""Penalized multinomial regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from penreg._docstrings import filled
from penreg._messages import choose, flag, lists_its_arguments
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Column, Frame
from penreg.design.new_data import any_rows
from penreg.fitting.reading import Missing
from penreg.models.base import ONLY_LINEAR, PenalizedModel, PerColumn, Terms
from penreg.outcomes.multinomial import MultinomialOutcome
from penreg.penalties import Penalty
from penreg.results.multinomial import PenalizedMNLogitResults

NOT_FOR_CLASSES = {
    "absorb": ONLY_LINEAR,
    "bounds": "bounds need one linear predictor, and a multinomial model has one for each class. For two "
    "classes use penreg.logit, and for ordered ones penreg.ordinal.",
    "offset": "A multinomial model takes no offset: one for all classes would change nothing.",
    "firth": "A multinomial model has no firth option. Under separation the default fit() mixes in a ridge.",
}


@one_blas_thread_in_methods
@filled
class PenalizedMNLogit(PenalizedModel[PenalizedMNLogitResults]):
    """A penalized multinomial logit for classes with no order, built from arrays.

    Class k has the probability ``exp(x'b_k) / sum_l exp(x'b_l)``. Every class has its own
    coefficients, so the fit depends on no reference class. The `fit` method chooses lambda and
    minimizes::

        -log(likelihood) / n + sum_j p(|B_j|; lam)

    Here B_j holds the coefficients of column j in all classes, and ``|B_j|`` is their Euclidean
    length. With ``grouped=False`` each coefficient is penalized by itself instead. Lambda has the
    same scale as in glmnet.

    Parameters
    ----------
    endog : array_like of shape (n,)
        Each row's class: text, numbers or a categorical. Every class needs at least two rows.
    $exog
    $grouped
    $options_without_offset

    Attributes
    ----------
    classes : list
        The labels of the classes: a categorical's in its own order, and others sorted.
    $model_attributes

    See Also
    --------
    mnlogit : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> wine = penreg.datasets.load("wine")
    >>> exog = wine[["alcohol", "ash", "magnesium"]].assign(const=1.0)
    >>> res = penreg.PenalizedMNLogit(wine["cultivar"], exog).fit("bic")
    >>> res.selected, res.params.shape
    (['alcohol', 'ash'], (4, 3))
    """

    _outcome_class, _results_class = MultinomialOutcome, PenalizedMNLogitResults

    @lists_its_arguments(**NOT_FOR_CLASSES)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, *, grouped: bool = True,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, missing: Missing = None,
    ) -> None:  # fmt: skip
        super().__init__(
            MultinomialOutcome(flag("grouped", grouped)), endog, exog, penalty, unpenalized, penalty_weights,
            penalty_groups, standardize, missing, freq_weights=freq_weights, var_weights=var_weights,
        )  # fmt: skip

    @property
    def _outcome(self) -> MultinomialOutcome:
        assert isinstance(self._data.outcome, MultinomialOutcome)
        return self._data.outcome

    def _checked(self, params: ArrayLike) -> Array:
        """From a column for each class, or from one class after another."""
        names, classes = self._data.schema.names, self._outcome.classes
        if isinstance(params, pd.DataFrame) and (set(params.index), set(params)) == (
            set(names),
            set(classes),
        ):
            params = params.reindex(index=names, columns=classes)
        values, shape = np.asarray(params, dtype=float), (len(names), len(classes))
        if values.shape not in (shape, (shape[0] * shape[1],)):
            raise ValueError(
                f"params must have the shape {shape}, a column for each class, not {values.shape}."
            )
        return values.ravel("F")

    def predict(
        self, params: ArrayLike, exog: Frame = None, offset: ArrayLike | None = None, which: str = "mean"
    ) -> Array:
        """Predict with any coefficients. The results' ``predict`` is the one for everyday use.

        Parameters
        ----------
        params : array_like of shape (p, K)
            A column of coefficients for each class.
        exog : array_like or data frame, optional
            A design matrix, or data for the formula. The default is the model's own rows.
        offset : None, optional
            A multinomial model has none.
        which : {"mean", "linear"}, default "mean"
            The probabilities, or the linear predictors.

        Returns
        -------
        ndarray of shape (n, K)
            A column for each class.
        """
        if offset is not None:
            raise ValueError(NOT_FOR_CLASSES["offset"])
        X = self._data.observations.X if exog is None else any_rows(self._data.schema, exog)
        etas = self._outcome.eta(X, self._checked(params)).T
        return (
            self._outcome.probabilities(etas)
            if choose("which", which, ("mean", "linear")) == "mean"
            else etas
        )

    def _fit_subset(
        self, kind: str, criterion: str, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> PenalizedMNLogitResults:
        if not self._outcome.grouped:
            raise ValueError("A search of subsets keeps or drops a column for all classes; use grouped=True.")
        return super()._fit_subset(kind, criterion, cov_type, cov_kwds)
