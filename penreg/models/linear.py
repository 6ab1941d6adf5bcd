"""Penalized least squares."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from penreg._docstrings import filled
from penreg._messages import lists_its_arguments
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Column, Frame
from penreg.fitting.reading import Missing
from penreg.models.base import Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.base import LinearOutcome
from penreg.penalties import Penalty
from penreg.results.linear import PenalizedOLSResults


@one_blas_thread_in_methods
@filled
class PenalizedOLS(PenalizedModel[PenalizedOLSResults]):
    """A penalized linear model, built from arrays.

    The model holds the data and the penalty. Its `fit` method chooses lambda and minimizes::

        mean((y - X b)^2) / 2 + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    `fit_path` gives the fits at every lambda. `fit_best_subset` and `fit_stepwise` select
    without a penalty.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    $exog
    $model_options
    $absorb
    $bounds

    Attributes
    ----------
    $model_attributes

    See Also
    --------
    ols : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("prostate")
    >>> exog = data.drop(columns="lpsa").assign(const=1.0)
    >>> res = penreg.PenalizedOLS(data["lpsa"], exog, penalty="mcp").fit("bic")
    >>> res.selected
    ['lcavol', 'lweight', 'svi']
    """

    _outcome_class, _results_class = LinearOutcome, PenalizedOLSResults

    @lists_its_arguments()
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, *,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, absorb: Any = None,
        bounds: Limits = None,
    ) -> None:  # fmt: skip
        outcome = LinearOutcome()
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            absorb, freq_weights=freq_weights, var_weights=var_weights, offset=offset, bounds=bounds,
        )  # fmt: skip

    def hessian(self, params: ArrayLike) -> Array:
        """Evaluate the matrix of second derivatives of `loglike`.

        The error variance in `loglike` is estimated at `params`, and the derivatives allow for that.

        Parameters
        ----------
        params : array_like of shape (p,)
            A coefficient for each column, on the data's own scale.

        Returns
        -------
        ndarray of shape (p, p)
            The Hessian, without the penalty.
        """
        score = self.score(params)
        return super().hessian(params) + 2 * np.outer(score, score) / self._data.sample.loss.nobs
