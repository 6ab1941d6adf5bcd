"""A model from a formula, in one word."""

from typing import Any

from penreg.models.cox import PenalizedCox
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.robust import PenalizedRLM


def _from_caller(kind: Any, formula: str, data: Any, options: dict[str, Any], **fixed: Any) -> Any:
    if "family" in fixed and "family" in options:
        raise TypeError("This short form fixes the family; use penreg.glm to choose one.")
    depth = options.pop("eval_env", 0)
    return kind.from_formula(
        formula, data, eval_env=depth + 2 if isinstance(depth, int) else depth, **options, **fixed
    )


def ols(formula: str, data: Any, **options: Any) -> PenalizedOLS:
    """Penalized least squares; the options are those of `PenalizedOLS`."""
    return _from_caller(PenalizedOLS, formula, data, options)


def glm(formula: str, data: Any, family: Any = "gaussian", **options: Any) -> PenalizedGLM:
    """A penalized generalized linear model; the options are those of `PenalizedGLM`."""
    return _from_caller(PenalizedGLM, formula, data, options, family=family)


def logit(formula: str, data: Any, **options: Any) -> PenalizedGLM:
    """Penalized logistic regression; the options are those of `PenalizedGLM`."""
    return _from_caller(PenalizedGLM, formula, data, options, family="binomial")


def poisson(formula: str, data: Any, **options: Any) -> PenalizedGLM:
    """Penalized Poisson regression; the options are those of `PenalizedGLM`."""
    return _from_caller(PenalizedGLM, formula, data, options, family="poisson")


def rlm(formula: str, data: Any, **options: Any) -> PenalizedRLM:
    """Penalized robust regression; the options are those of `PenalizedRLM`."""
    return _from_caller(PenalizedRLM, formula, data, options)


def cox(formula: str, data: Any, status: Any = None, **options: Any) -> PenalizedCox:
    """The penalized Cox model of "time ~ ..."; the options are those of `PenalizedCox`."""
    return _from_caller(PenalizedCox, formula, data, options, status=status)
