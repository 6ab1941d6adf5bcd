"""Penalized ordinal regression."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from penreg._docstrings import filled
from penreg._messages import choose, lists_its_arguments
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Column, Frame
from penreg.fitting.reading import Missing
from penreg.losses.cumulative import LINKS
from penreg.losses.ordinal import OrdinalLoss
from penreg.models.base import ONLY_LINEAR, Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.ordinal import OrdinalOutcome
from penreg.penalties import Penalty
from penreg.results.ordinal import PenalizedOrdinalResults

NOT_FOR_GRADES = {
    "absorb": ONLY_LINEAR,
    "firth": "An ordinal model has no firth option. Under separation the default fit() mixes in a ridge.",
    "distr": "Name the distribution with link=, as in link='probit'.",
}


@one_blas_thread_in_methods
@filled
class PenalizedOrdinal(PenalizedModel[PenalizedOrdinalResults]):
    """A penalized cumulative model for ordered grades, built from arrays.

    The model is ``P(y <= grade j) = F(threshold_j - x'b)``, so a positive coefficient makes the
    higher grades likelier, as in statsmodels' ``OrderedModel`` and R's ``polr``. The thresholds take
    the place of an intercept, and are not penalized. The `fit` method chooses lambda and minimizes::

        -log(likelihood) / n + sum_j p(|b_j|; lam)

    Parameters
    ----------
    endog : array_like of shape (n,)
        Each row's grade: an ordered categorical, or numbers.
    exog : array_like, data frame or sparse matrix
        The design matrix, of shape (n, p), with no constant column. Results are pandas objects
        if the input has labels, and arrays otherwise.
    $link
    $model_options
    $bounds

    Attributes
    ----------
    classes : list
        The grades that occur, from the lowest up.
    $model_attributes

    See Also
    --------
    ordinal : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> pbc = penreg.datasets.load("pbc")
    >>> exog = pbc[["age", "edema", "bili", "albumin", "trt"]]
    >>> penreg.PenalizedOrdinal(pbc["stage"], exog, missing="drop").fit("bic").selected
    ['edema', 'bili', 'albumin']
    """

    _outcome_class, _results_class = OrdinalOutcome, PenalizedOrdinalResults

    @lists_its_arguments(**NOT_FOR_GRADES)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, link: str = "logit", *,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, bounds: Limits = None,
    ) -> None:  # fmt: skip
        super().__init__(
            OrdinalOutcome(choose("link", link, LINKS)), endog, exog, penalty, unpenalized, penalty_weights,
            penalty_groups, standardize, missing, freq_weights=freq_weights, var_weights=var_weights,
            offset=offset, bounds=bounds,
        )  # fmt: skip

    def predict(
        self, params: ArrayLike, exog: Frame = None, offset: ArrayLike | None = None, which: str = "mean"
    ) -> Array:
        """Predict with any coefficients. The results' ``predict`` is the one for everyday use.

        The thresholds are those that fit the model's rows best beside these coefficients.

        Parameters
        ----------
        params : array_like of shape (p,)
            A coefficient for each column. A Series with the model's names is matched by them.
        exog : array_like or data frame, optional
            A design matrix, or data for the formula. The default is the model's own rows.
        offset : array_like, optional
            Added to the linear predictor of the rows in `exog`.
        which : {"mean", "linear"}, default "mean"
            The probabilities, or the linear predictor ``x'b``.

        Returns
        -------
        ndarray
            The probabilities have a column for each grade.
        """
        eta = super().predict(params, exog, offset, "linear")
        if choose("which", which, ("mean", "linear")) == "linear":
            return eta
        sample, outcome = self._data.sample, self._data.outcome
        assert isinstance(sample.loss, OrdinalLoss) and isinstance(outcome, OrdinalOutcome)
        own = super().predict(params, which="linear")[sample.rows]
        with np.errstate(all="ignore"):
            return outcome.probabilities(sample.loss.best_nuisance(own) - eta[:, None])
