"""Penalized robust regression."""

from __future__ import annotations

import copy

from numpy.typing import ArrayLike
from statsmodels.robust.norms import RobustNorm

from penreg._docstrings import filled
from penreg._messages import choose, lists_its_arguments, number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.fitting.reading import Missing
from penreg.models.base import ONLY_LINEAR, Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.robust import NORMS, RobustOutcome
from penreg.penalties import Penalty
from penreg.results.linear import PenalizedRLMResults


@one_blas_thread_in_methods
@filled
class PenalizedRLM(PenalizedModel[PenalizedRLMResults]):
    """A penalized robust regression, built from arrays.

    The loss rho grows more slowly than a square, so outliers in the response move the fit
    less. It gives no protection against outliers in the columns. With the residuals r and a
    fixed scale s, the `fit` method chooses lambda and minimizes::

        mean(s^2 * rho(r / s)) + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    `fit_path` gives the fits at every lambda. `fit_best_subset` and `fit_stepwise` select
    without a penalty.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    $exog
    $robust_options
    $model_options
    $bounds

    Attributes
    ----------
    $model_attributes

    See Also
    --------
    rlm : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("stackloss")
    >>> exog = data.drop(columns="stack_loss").assign(const=1.0)
    >>> res = penreg.PenalizedRLM(data["stack_loss"], exog).fit("bic")
    >>> res.params.round(2).to_dict()
    {'air_flow': 0.79, 'water_temp': 0.91, 'acid_conc': 0.0, 'const': -49.65}
    """

    _outcome_class, _results_class = RobustOutcome, PenalizedRLMResults

    @lists_its_arguments(absorb=ONLY_LINEAR)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, M: str | RobustNorm = "huber", *,
        scale: float | None = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, bounds: Limits = None,
    ) -> None:  # fmt: skip
        if isinstance(M, type):
            raise TypeError(f"M must be an object, not a class: write {M.__name__}().")
        norm = copy.copy(M) if isinstance(M, RobustNorm) else choose("M", M, NORMS)
        outcome = RobustOutcome(norm, None if scale is None else number("scale", scale, 0))
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset, bounds=bounds,
        )  # fmt: skip
