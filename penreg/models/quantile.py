"""Penalized quantile regression."""

from __future__ import annotations

from numpy.typing import ArrayLike

from penreg._docstrings import filled
from penreg._messages import lists_its_arguments, number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.fitting.reading import Missing
from penreg.models.base import ONLY_LINEAR, Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.quantile import QuantileOutcome
from penreg.penalties import Penalty
from penreg.results.quantile import PenalizedQuantRegResults


@one_blas_thread_in_methods
@filled
class PenalizedQuantReg(PenalizedModel[PenalizedQuantRegResults]):
    """A penalized quantile regression, built from arrays.

    It models the quantile q of the response, such as its median, and not its mean. With the
    residuals r, the `fit` method chooses lambda and minimizes exactly::

        mean(r * (q - (r < 0))) + sum_j s * p(|b_j| / s; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns. The scale s is a robust
    spread of the errors, so that lambda does not depend on the units of the response. For the
    lasso it cancels.

    `fit_path` gives the fits at every lambda. `fit_best_subset` and `fit_stepwise` select
    without a penalty.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    $exog
    q : float, default 0.5
        The quantile, above 0 and below 1. The default is the median.
    $model_options
    $bounds

    Attributes
    ----------
    $model_attributes

    See Also
    --------
    quantreg : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("stackloss")
    >>> exog = data.drop(columns="stack_loss").assign(const=1.0)
    >>> penreg.PenalizedQuantReg(data["stack_loss"], exog).fit(0).params.round(2).to_dict()
    {'air_flow': 0.83, 'water_temp': 0.57, 'acid_conc': -0.06, 'const': -39.69}
    """

    _outcome_class, _results_class = QuantileOutcome, PenalizedQuantRegResults

    @lists_its_arguments(absorb=ONLY_LINEAR)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, q: float = 0.5, *,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, bounds: Limits = None,
    ) -> None:  # fmt: skip
        outcome = QuantileOutcome(number("q", q, 0, 1))
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset, bounds=bounds,
        )  # fmt: skip
