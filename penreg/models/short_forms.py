"""A model from a formula, in one word. The options are spelt out, so that help() and editors show them."""

from __future__ import annotations

from typing import Any, TypeVar

from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family
from statsmodels.robust.norms import RobustNorm

from penreg._messages import lists_its_arguments
from penreg._typing import Column, Frame
from penreg.models.base import Namespace, PenalizedModel, PerColumn, Terms
from penreg.models.cox import PenalizedCox
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.robust import PenalizedRLM
from penreg.penalties import Penalty

Model = TypeVar("Model", bound=PenalizedModel)
_FIXED = "This short form fixes the family; use penreg.glm to choose one."
_OWN_FRAMES = 3  # this function, the short form, and the check of its arguments


def _from_caller(kind: type[Model], eval_env: Namespace, **arguments: Any) -> Model:
    return kind.from_formula(
        eval_env=eval_env + _OWN_FRAMES if isinstance(eval_env, int) else eval_env, **arguments
    )


@lists_its_arguments()
def ols(
    formula: str, data: Frame, *,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: str | None = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedOLS:  # fmt: skip
    """Penalized least squares."""
    return _from_caller(PenalizedOLS, **locals())


@lists_its_arguments()
def glm(
    formula: str, data: Frame, family: str | Family = "gaussian", *, exposure: Column = None,
    firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: str | None = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedGLM:  # fmt: skip
    """A penalized generalized linear model."""
    return _from_caller(PenalizedGLM, **locals())


@lists_its_arguments(family=_FIXED, exposure="exposure applies only to the log link; use offset= instead.")
def logit(
    formula: str, data: Frame, *, firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: str | None = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedGLM:  # fmt: skip
    """Penalized logistic regression."""
    return _from_caller(PenalizedGLM, **locals(), family="binomial")


@lists_its_arguments(family=_FIXED)
def poisson(
    formula: str, data: Frame, *, exposure: Column = None, firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: str | None = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedGLM:  # fmt: skip
    """Penalized Poisson regression."""
    return _from_caller(PenalizedGLM, **locals(), family="poisson")


@lists_its_arguments()
def rlm(
    formula: str, data: Frame, *, M: str | RobustNorm = "huber", scale: float | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: str | None = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedRLM:  # fmt: skip
    """Penalized robust regression."""
    return _from_caller(PenalizedRLM, **locals())


@lists_its_arguments()
def cox(
    formula: str, data: Frame, status: Column = None, *, strata: Column = None, entry: Column = None,
    ties: str = "efron", firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: str | None = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedCox:  # fmt: skip
    """The penalized Cox model of "time ~ ..."."""
    return _from_caller(PenalizedCox, **locals())
