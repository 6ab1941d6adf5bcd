"""Penalized generalized linear models."""

from __future__ import annotations

from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family, links

from penreg._docstrings import filled
from penreg._messages import flag, lists_its_arguments
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.fitting.reading import Missing
from penreg.losses.families import as_family
from penreg.models.base import ONLY_LINEAR, Limits, PenalizedModel, PerColumn, Terms
from penreg.outcomes.glm import GLMOutcome
from penreg.penalties import Penalty
from penreg.results.glm import PenalizedGLMResults


@one_blas_thread_in_methods
@filled
class PenalizedGLM(PenalizedModel[PenalizedGLMResults]):
    """A penalized generalized linear model, built from arrays.

    The model holds the data and the penalty. Its `fit` method chooses lambda and minimizes::

        deviance / (2 n) + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    `fit_path` gives the fits at every lambda. `fit_best_subset` and `fit_stepwise` select
    without a penalty.

    Parameters
    ----------
    endog : array_like of shape (n,) or (n, 2)
        The response. For the binomial family it may be 0/1, booleans, proportions, two labels
        (the second in order is the event), or two columns of successes and failures.
    $exog
    $family
    $exposure
    $firth
    $model_options
    $bounds

    Attributes
    ----------
    family : statsmodels family
        The family, with its link.
    $model_attributes

    See Also
    --------
    glm, logit, poisson : The same model from a formula.

    Examples
    --------
    >>> import penreg
    >>> births = penreg.datasets.load("birthwt")
    >>> exog = births[["age", "lwt", "smoke", "ht", "ui", "ftv"]].assign(const=1.0)
    >>> penreg.PenalizedGLM(births["low"], exog, "binomial").fit("aic").selected
    ['lwt', 'smoke', 'ht', 'ui']
    """

    _outcome_class, _results_class = GLMOutcome, PenalizedGLMResults

    @lists_its_arguments(absorb=ONLY_LINEAR)
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, family: str | Family = "gaussian", *,
        exposure: Column = None, firth: bool | None = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: Missing = None, bounds: Limits = None,
    ) -> None:  # fmt: skip
        outcome = GLMOutcome(as_family(family), firth=None if firth is None else flag("firth", firth))
        if outcome.firth and not outcome.has_jeffreys_term:
            raise ValueError(
                "firth=True is for binomial models with a link such as the logit or probit, and for Poisson "
                "and negative binomial models with the log link. Under separation in another model, use a "
                "penalty that keeps shrinking, such as 'lasso'."
            )
        if exposure is not None and type(outcome.link) is not links.Log:
            raise ValueError("exposure applies only to the log link; use offset= instead.")
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset, exposure=exposure,
            bounds=bounds,
        )  # fmt: skip
