"""Opening what the first release pickled beside its results: models, paths and the further analyses.

A pickle names a class by its module, so each module that has moved since gets a stand-in in `sys.modules`.
A pickle of results needs none of this, since it holds a saved file.
"""

import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from penreg.design.design import Observations
from penreg.design.formula.factors import Factor
from penreg.design.formula.recipe import Recipe
from penreg.design.penalty_spec import Group, PenaltySpec
from penreg.fitting.data import ModelData
from penreg.fitting.debiased_values import DebiasedValues, corrected_label
from penreg.fitting.values import PathValues
from penreg.results.base import KINDS, path_of
from penreg.results.bootstrap import Bootstrap
from penreg.results.debiased import Debiased
from penreg.results.path import Path
from penreg.results.prediction import Prediction
from penreg.results.stability import StabilitySelection
from penreg.solvers.base import SolverSettings

State = dict[str, Any]
_MOVED = """design.factors design.recipe design.roles models.debiased models.observations models.path
models.prediction models.resampled models.robust_scale models.sample solvers.blocks solvers.matrix
solvers.shrinkage solvers.surface tuning.cd_method tuning.estimator tuning.lqa_methods tuning.tcs_methods"""
# Whatever is worked out again when it is needed.
_DISCARDED = """Data Sample calibrate Blocks Matrix Shrinkage DataSurface QuadraticSurface CoordinateDescent
LQA KStep OneStep TCSLikelihood TCSCoordinatewise"""


def released_data(outcome_class: type[Any], state: State) -> ModelData:
    """From the attributes of a model."""
    outcome = outcome_class(
        **{name: state[name] for name in outcome_class.__dataclass_fields__ if name in state}
    )
    state["_schema"].intercept = state["_schema"].unit
    parts = ("_schema", "_roles", "penalty", "_observations", "_rows", "_notes", "_fingerprint")
    return ModelData(outcome, *(state[name] for name in parts))


def _path(state: State) -> object:
    model, keys = state["model"], "_estimator lams _columns _coefs _sd optimality stop_reason _curves _chosen"
    return path_of(
        KINDS[model._outcome_class][1], model, model._data, PathValues(*map(state.__getitem__, keys.split()))
    )


def _debiased(state: State) -> Debiased:
    origin, tests, columns = state["_results"]._origin(), state["_tests"], state["_columns"]
    values = DebiasedValues(
        np.arange(len(origin.described.frame))[columns], state["_numbers"], None, list(tests),
        np.array(list(tests.values()), dtype=float), np.zeros(0, dtype=int), None, state["_how"],
        corrected_label(origin.saved.values), list(state["notes"]),
    )  # fmt: skip
    return Debiased(origin, values)


def _bootstrap(state: State) -> Bootstrap:
    fit, none = state["_results"]._described(), np.zeros(0, dtype=int)
    return Bootstrap(fit, state["_draws"], state["lams"], state["_unit"], list(state["notes"]), none)


def _becoming(kind: type, build: Callable[[State], object]) -> type:
    """A class whose objects turn into what `build` makes of their pickled attributes."""

    def become(self: object, state: State) -> None:
        self.__dict__.update(vars(build(state)))
        object.__setattr__(self, "__class__", kind)

    return type("Released", (kind,), {"__setstate__": become})


_CLASSES = {
    **{kind.__name__: kind for kind in (Recipe, Group, Observations, StabilitySelection)},
    **dict.fromkeys(_DISCARDED.split(), type("Discarded", (), {"wrap_output": None})),
    "Estimator": SolverSettings,
    "Factor": _becoming(Factor, lambda state: Factor(**state, as_numpy=True)),
    "Roles": _becoming(PenaltySpec, lambda state: PenaltySpec(*state.values())),
    "Path": _becoming(Path, _path),
    "Debiased": _becoming(Debiased, _debiased),
    "Bootstrap": _becoming(Bootstrap, _bootstrap),
    "Prediction": _becoming(
        Prediction,
        lambda state: SimpleNamespace(**state, _outcome=state["_model"]._data.outcome, _weights=1.0),
    ),
}
for _name in _MOVED.split():
    vars(sys.modules.setdefault(f"penreg.{_name}", ModuleType(f"penreg.{_name}"))).update(_CLASSES)
