"""Penalized regression with inference: from a formula to a table fit for a paper.

A penalty shrinks the coefficients of a regression and sets some of them to exactly 0, so
one fit both selects the variables and estimates their effects. An analysis has three steps.

1. Build a model from a formula and a data frame with `ols`, `logit`, `poisson`, `glm`,
   `mnlogit`, `ordinal`, `negbin`, `quantreg`, `rlm` or `cox`. From arrays, use a class such
   as `PenalizedOLS` or `PenalizedGLM`. The penalty is `SCAD` unless you name another, such as
   "lasso" or "mcp".
2. Call its ``fit`` method, which chooses lambda, the strength of the penalty.
3. Read the results with ``summary()``. For intervals and p-values that allow for the
   selection, call ``debiased()``.

``help(penreg.ols)`` lists a model's options, ``help(model.fit)`` the ways to choose lambda,
and ``help(res)`` what the results offer.

See Also
--------
compare : Several fits side by side.
load : Read a saved fit.
datasets : Real data to try.
theory : The risks and properties of penalties.
simulation : Monte Carlo studies.
penreg.sklearn : Estimators for scikit-learn.

Examples
--------
>>> import penreg
>>> data = penreg.datasets.load("prostate")
>>> res = penreg.ols("lpsa ~ .", data).fit("bic")
>>> res.selected
['lcavol', 'lweight', 'lbph', 'svi']
>>> res.predict(data.head(3)).round(2).tolist()
[0.83, 0.84, 0.83]

The terms that are significant at a false discovery rate of 10%, allowing for the selection:

>>> res.debiased().select(0.1)
['lcavol', 'svi']
"""

from penreg import datasets, simulation, theory
from penreg._messages import ConvergenceWarning, PenregWarning, SeparationWarning
from penreg._version import __version__ as __version__
from penreg.imputation.frames import Imputations
from penreg.imputation.settings import Impute
from penreg.models.cox import PenalizedCox
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.multinomial import PenalizedMNLogit
from penreg.models.negative_binomial import PenalizedNegativeBinomial
from penreg.models.ordinal import PenalizedOrdinal
from penreg.models.quantile import PenalizedQuantReg
from penreg.models.robust import PenalizedRLM
from penreg.models.short_forms import cox, glm, logit, mnlogit, negbin, ols, ordinal, poisson, quantreg, rlm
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
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.rules import CV, PriorRule, Validation

__all__ = [
    "CV", "MCP", "SCAD", "TCS", "AdaptiveLasso", "ClippedL1", "ConvergenceWarning", "ElasticNet", "Garrote",
    "Hard", "Imputations", "Impute", "Lasso", "Lq", "PenalizedCox", "PenalizedGLM", "PenalizedMNLogit",
    "PenalizedNegativeBinomial", "PenalizedOLS", "PenalizedOrdinal", "PenalizedQuantReg", "PenalizedRLM",
    "Penalty", "PenregWarning", "Plugin", "PriorRule", "Ridge", "SeparationWarning", "Validation", "compare",
    "cox", "datasets", "glm", "load", "logit", "mnlogit", "negbin", "ols", "ordinal", "poisson", "quantreg",
    "rlm", "simulation", "theory", "winners_curse",
]  # fmt: skip
