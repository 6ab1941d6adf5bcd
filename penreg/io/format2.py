"""Format 2: a result as nested dicts of plain data, and back.

The keys below are a promise to every file already written. To change one, raise FORMAT and add a
step to `_upgraded`; the files in tests/saved/ hold each format to that.
"""

import ast
from typing import Any

from penreg._version import __version__
from penreg.design.design import Schema
from penreg.design.formula.code import called_name, parsed
from penreg.design.formula.factors import Factor
from penreg.design.formula.recipe import Recipe
from penreg.design.formula.transforms import Learned, from_patsy
from penreg.design.observations import Observations
from penreg.design.penalty_spec import Group, PenaltySpec
from penreg.design.rows import Rows
from penreg.fitting.values import FitValues
from penreg.inference.covariance import Covariance, CovarianceSpec
from penreg.models.cox import PenalizedCox
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.robust import PenalizedRLM
from penreg.results.path import Path
from penreg.solvers.choose import SolverSettings
from penreg.tuning.cross_validation import Folds, Holdout
from penreg.tuning.fallback import Fallback
from penreg.tuning.search import LambdaSearch, PriorRules, SubsetSearch

FORMAT = 2

_MODELS: dict[str, Any] = {"ols": PenalizedOLS, "glm": PenalizedGLM, "rlm": PenalizedRLM, "cox": PenalizedCox}
_RECORDS: dict[str, tuple[type, str]] = {
    "schema": (Schema, "response names unit=intercept labelled terms margins recipe formula sources by_name"),
    "recipe": (Recipe, "names copied copied_at parts factors response"),
    "factor": (Factor, "name column variables namespace learned levels tables dtypes mixes_rows as_numpy"),
    "learned": (Learned, "kind values"),
    "roles": (PenaltySpec, "weights groups unit=intercept standardize"),
    "group": (Group, "name columns margins"),
    "rows": (Rows, "count index kept excluded"),
    "observations": (Observations, "X y arrays"),
    "covariance": (Covariance, "columns array is_root unseen"),
    "middle": (
        CovarianceSpec,
        "kind clusters maxlags use_correction scale by_trial at_least_model use_t note",
    ),
    "estimator": (SolverSettings, "penalty method maxiter tol on_likelihood_scale"),
    "penalized": (LambdaSearch, "estimator=settings rule lams fallback"),
    "fallback": (Fallback, "folds remedies_separation"),
    "unpenalized": (SubsetSearch, "search criterion selector"),
    "folds": (Folds, "folds rule seed"),
    "prior": (PriorRules, "rules folds"),
    "holdout": (Holdout, "source"),
    "fit": (
        FitValues,
        "params params_standardized sd covariance cov_type cov_label penalty lam how method method_label "
        "converged optimality n_iter edf n_params nobs rows_dropped information_count llf deviance "
        "null_deviance scale use_t notes extras jeffreys",
    ),
}
_TAG = "penreg record"
_KINDS = {kind: name for name, (kind, _) in _RECORDS.items()}
_FIELDS = {
    name: {key.partition("=")[0]: key.rpartition("=")[2] for key in keys.split()}
    for name, (_, keys) in _RECORDS.items()
}


def _flattened(value: Any) -> Any:
    if type(value) in _KINDS:
        name = _KINDS[type(value)]
        return {
            _TAG: name,
            **{key: _flattened(getattr(value, field)) for key, field in _FIELDS[name].items()},
        }
    if type(value) is dict:
        return {key: _flattened(each) for key, each in value.items()}
    return [_flattened(each) for each in value] if type(value) is list else value


def _raised(value: Any, model: Any = None) -> Any:
    if type(value) is list:
        return [_raised(each, model) for each in value]
    if type(value) is not dict:
        return value
    fields = {key: _raised(each, model) for key, each in value.items() if key != _TAG}
    if value.get(_TAG) == "holdout":
        return Holdout(fields["source"].X, model._held_out_loss(fields["source"]), fields["source"])
    if _TAG not in value:
        return fields
    return _RECORDS[value[_TAG]][0](**{_FIELDS[value[_TAG]][key]: each for key, each in fields.items()})


def state_of(results: Any) -> dict[str, Any]:
    model, path = results.model, results.path
    if type(model) not in _MODELS.values():
        raise ValueError(
            f"The results of a subclass ({type(model).__name__}) cannot be saved; keep summary().to_frame()."
        )
    return _flattened(
        {
            "format": FORMAT,
            "penreg": __version__,
            "model": next(name for name, kind in _MODELS.items() if type(model) is kind),
            "settings": {name: getattr(model, name) for name in model._saved_settings},
            "parts": [
                model._schema,
                model._penalty_spec,
                model.penalty,
                model._observations,
                model._rows,
                model._notes,
            ],
            "fit": results._fit,
            "procedure": results._procedure,
            "middle": results._cov_spec,
            "path": path
            and {
                "estimator": path._settings,
                "lams": path.lams,
                "columns": path._columns,
                "coefs": path._coefs,
                "sd": path._sd,
                "optimality": path.optimality,
                "stop_reason": path.stop_reason,
                "curves": path._curves,
                "chosen": path._chosen,
            },
            "path_table": path and path._table,
        }
    )


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The state in the current format. A key that format 1 lacks takes its field's default."""
    recipe = state["parts"][0]["recipe"]
    if state["format"] == 1 and recipe is not None:
        for factor in [*recipe["response"], *recipe["factors"].values()]:
            factor["learned"] = _learned_by_call(factor["name"], factor["learned"])
            factor["as_numpy"] = True
    return state


def _learned_by_call(code: str, numbered: dict[str, Any]) -> dict[str, Learned]:
    """Format 1 has patsy's keys, such as _patsy_stobj0__bs__, which count the transforms from the left."""
    if not numbered:
        return {}
    functions = [key.split("__", 1)[1].removesuffix("__") for key in numbered]
    calls = [node for node in ast.walk(parsed(code)) if isinstance(node, ast.Call)]
    calls = [call for call in calls if isinstance(call.func, ast.Name) and called_name(call) in functions]
    learned = {}
    for number, call in enumerate(sorted(calls, key=lambda call: call.col_offset)):
        kept = numbered[f"_patsy_stobj{number}__{called_name(call)}__"]
        learned[str(ast.get_source_segment(code, call))] = from_patsy(kept.kind, kept.attributes)
    return learned


def results_from(state: dict[str, Any]) -> Any:
    state = _upgraded(state)
    model = object.__new__(_MODELS[state["model"]])
    vars(model).update(state["settings"])
    model._assemble(*_raised(state["parts"]))
    fit, path = _raised(state["fit"]), None
    fit.params.flags.writeable = fit.params_standardized.flags.writeable = False
    if state["path"] is not None:
        path = Path(model, *_raised(state["path"]).values())
        path._table = state["path_table"]
    return model._results_class(
        model, fit, _raised(state["procedure"], model), _raised(state["middle"]), path
    )
