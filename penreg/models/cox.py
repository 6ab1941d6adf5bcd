"""The penalized Cox model."""

from __future__ import annotations

from numpy.typing import ArrayLike

from penreg._docstrings import filled
from penreg._messages import choose, flag, lists_its_arguments
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.fitting.reading import Missing
from penreg.models.base import ONLY_LINEAR, Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.cox import CoxOutcome
from penreg.penalties import Penalty
from penreg.results.cox import PenalizedCoxResults

USE_STRATA = " In a Cox model, strata=g is usually better."


@one_blas_thread_in_methods
@filled
class PenalizedCox(PenalizedModel[PenalizedCoxResults]):
    """A penalized Cox model of survival times, built from arrays.

    A subject with the columns x has the hazard ``h0(t) * exp(x'b)``. The baseline hazard h0
    takes the place of an intercept. The `fit` method chooses lambda and minimizes::

        -log(partial likelihood) / n + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    `fit_path` gives the fits at every lambda. `fit_best_subset` and `fit_stepwise` select
    without a penalty.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The time of each row's event or censoring, 0 or more. Durations are counted in days.
    exog : array_like, data frame or sparse matrix
        The design matrix, of shape (n, p), with no constant column. Results are pandas objects
        if the input has labels, and arrays otherwise.
    $cox_options
    $firth
    $model_options
    $bounds

    Attributes
    ----------
    $model_attributes

    See Also
    --------
    cox : The same model from a formula.

    Examples
    --------
    In these data the status 2 means death.

    >>> import penreg
    >>> pbc = penreg.datasets.load("pbc")
    >>> exog = pbc[["age", "edema", "bili", "albumin", "trt"]]
    >>> model = penreg.PenalizedCox(pbc["time"], exog, pbc["status"] == 2, missing="drop")
    >>> model.fit("bic").selected
    ['age', 'edema', 'bili', 'albumin']
    """

    _outcome_class, _results_class = CoxOutcome, PenalizedCoxResults

    @lists_its_arguments(absorb=ONLY_LINEAR + USE_STRATA)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, status: Column = None, *, strata: Column = None,
        entry: Column = None, ties: str = "efron", firth: bool | None = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, bounds: Limits = None,
    ) -> None:  # fmt: skip
        ties = choose("ties", ties, ("efron", "breslow"))
        firth = None if firth is None else flag("firth", firth)
        outcome = CoxOutcome(ties, firth=firth)
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset,
            status=status, strata=strata, entry=entry, bounds=bounds,
        )  # fmt: skip
