"""Penalized generalized linear models."""

from __future__ import annotations

from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family, links

from penreg._messages import flag, lists_its_arguments
from penreg._typing import Column, Frame
from penreg.losses.families import as_family
from penreg.models.base import PenalizedModel, PerColumn, Terms
from penreg.outcomes.glm import GLMOutcome
from penreg.penalties import Penalty
from penreg.results.glm import PenalizedGLMResults


class PenalizedGLM(PenalizedModel[PenalizedGLMResults]):
    """A penalized generalized linear model, with half the unit deviance as its loss.

    family : "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial",
        "tweedie", or a statsmodels family with its link.
    exposure : its log is added to the linear predictor; for the log link.
    firth : True adds Jeffreys' term to every fit, so that a finite estimate exists; for binomial, Poisson
        and negative binomial models. By default only `fit()` adds it, and only under separation. False
        never does.

    """

    _outcome_class, _results_class = GLMOutcome, PenalizedGLMResults

    @lists_its_arguments()
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, family: str | Family = "gaussian", *,
        exposure: Column = None, firth: bool | None = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: str | None = None,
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
        )  # fmt: skip
