"""Penalized negative binomial regression."""

from __future__ import annotations

from numpy.typing import ArrayLike

from penreg._docstrings import filled
from penreg._messages import lists_its_arguments
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.fitting.reading import Missing
from penreg.models.base import ONLY_LINEAR, Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.negative_binomial import NegativeBinomialOutcome
from penreg.penalties import Penalty
from penreg.results.negative_binomial import PenalizedNegativeBinomialResults

_WITH_KNOWN_ALPHA = "use penreg.glm with family=statsmodels.api.families.NegativeBinomial(alpha=...)"
NOT_FOR_COUNTS = {
    "absorb": ONLY_LINEAR,
    "alpha": f"This model estimates alpha. To give its value, {_WITH_KNOWN_ALPHA}.",
    "firth": f"Jeffreys' term needs a known alpha: {_WITH_KNOWN_ALPHA} and firth=True.",
}


@one_blas_thread_in_methods
@filled
class PenalizedNegativeBinomial(PenalizedModel[PenalizedNegativeBinomialResults]):
    """A penalized negative binomial model for overdispersed counts, built from arrays.

    A count has the mean ``mu = exp(x'b)`` and the variance ``mu + alpha * mu^2``. The `fit` method
    chooses lambda and minimizes, over both b and alpha::

        -log(likelihood) / n + sum_j p(|b_j|; lam)

    Alpha is not penalized. If the counts show no overdispersion it is 0, with a warning, and the
    model is Poisson's.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The counts.
    $exog
    $exposure
    $model_options
    $bounds

    Attributes
    ----------
    $model_attributes

    See Also
    --------
    negbin : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("ozone")
    >>> exog = data.drop(columns="ozone").assign(const=1.0)
    >>> round(penreg.PenalizedNegativeBinomial(data["ozone"], exog).fit().alpha, 2)
    0.16
    """

    _outcome_class, _results_class = NegativeBinomialOutcome, PenalizedNegativeBinomialResults

    @lists_its_arguments(**NOT_FOR_COUNTS)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, *, exposure: Column = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, bounds: Limits = None,
    ) -> None:  # fmt: skip
        super().__init__(
            NegativeBinomialOutcome(), endog, exog, penalty, unpenalized, penalty_weights, penalty_groups,
            standardize, missing, freq_weights=freq_weights, var_weights=var_weights, offset=offset,
            exposure=exposure, bounds=bounds,
        )  # fmt: skip
