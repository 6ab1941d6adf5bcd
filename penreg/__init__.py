"""Penalized regression with inference: from a formula to a table fit for a paper."""

from penreg import datasets, simulation, theory
from penreg._messages import ConvergenceWarning, PenregWarning, SeparationWarning
from penreg._version import __version__ as __version__
from penreg.models.cox import PenalizedCox
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.robust import PenalizedRLM
from penreg.models.short_forms import cox, glm, logit, ols, poisson, rlm
from penreg.penalties import (
    MCP,
    SCAD,
    TCS,
    AdaptiveLasso,
    ClippedL1,
    ElasticNet,
    Garrote,
    Hard,
    Lasso,
    Lq,
    Penalty,
    Ridge,
)
from penreg.penalties.tcs import winners_curse
from penreg.report.compare import compare
from penreg.results.base import load
from penreg.tuning.rules import CV, PriorRule, Validation

__all__ = [
    "CV", "MCP", "SCAD", "TCS", "AdaptiveLasso", "ClippedL1", "ConvergenceWarning", "ElasticNet", "Garrote",
    "Hard", "Lasso", "Lq", "PenalizedCox", "PenalizedGLM", "PenalizedOLS", "PenalizedRLM", "Penalty",
    "PenregWarning", "PriorRule", "Ridge", "SeparationWarning", "Validation", "compare", "cox", "datasets",
    "glm", "load", "logit", "ols", "poisson", "rlm", "simulation", "theory", "winners_curse",
]  # fmt: skip
