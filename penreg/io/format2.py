"""Format 2: a result as nested dicts of plain data, and back.

The keys below are a promise to every file already written; "key=field" is a key whose field has another
name. To change one, add a file for the next format, and here an upgrade to it, as format1.py has. The files
in tests/saved/ hold each format to that.
"""

from typing import Any, NamedTuple

from penreg._typing import Array
from penreg._version import __version__
from penreg.absorption.clusters import Counts
from penreg.design.absorbed import Absorbed
from penreg.design.design import Observations, Schema
from penreg.design.formula.factors import Factor
from penreg.design.formula.recipe import Recipe
from penreg.design.formula.transforms import Learned
from penreg.design.penalty_spec import Group, PenaltySpec
from penreg.design.rows import Rows
from penreg.fitting.absorbed import AbsorbedValues
from penreg.fitting.data import ModelData
from penreg.fitting.debiased_values import DebiasedValues
from penreg.fitting.values import FitValues, PathValues
from penreg.imputation.best_guess import BestGuess
from penreg.imputation.chained import Equations, Variable
from penreg.imputation.gaps import Gaps
from penreg.imputation.imputed import Imputed
from penreg.imputation.ingredients import Ingredients
from penreg.imputation.stack import Layout, Stack
from penreg.inference.covariance import Covariance, CovarianceSpec
from penreg.inference.nuisance import Nuisance
from penreg.objective.base import Dependence
from penreg.outcomes.base import LinearOutcome
from penreg.outcomes.cox import CoxOutcome
from penreg.outcomes.glm import GLMOutcome
from penreg.outcomes.multinomial import MultinomialOutcome
from penreg.outcomes.negative_binomial import NegativeBinomialOutcome
from penreg.outcomes.ordinal import OrdinalOutcome
from penreg.outcomes.quantile import QuantileOutcome
from penreg.outcomes.robust import RobustOutcome
from penreg.penalties.bounds import Bounds
from penreg.solvers.base import SolverSettings
from penreg.tuning.cross_validation import Folds
from penreg.tuning.fallback import Fallback
from penreg.tuning.loadings import Noise
from penreg.tuning.plugin import PluginRule
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.search import LambdaSearch, PriorRules, Search, SubsetSearch
from penreg.tuning.validation import Holdout

FORMAT = 2

_MODELS: dict[str, tuple[type, str]] = {
    "ols": (LinearOutcome, ""),
    "glm": (GLMOutcome, "family outcomes firth"),
    "rlm": (RobustOutcome, "M scale"),
    "cox": (CoxOutcome, "ties strata_levels firth counts_days"),
    "mnlogit": (MultinomialOutcome, "grouped classes"),
    "ordinal": (OrdinalOutcome, "link=link_name classes"),
    "negbin": (NegativeBinomialOutcome, ""),
    "quantreg": (QuantileOutcome, "q"),
}
_PATH = PathValues, "estimator=settings lams columns coefs sd optimality stop_reason curves chosen measure"
_RECORDS: dict[str, tuple[type, str]] = {
    "schema": (
        Schema,
        "response names unit=intercept labelled terms margins recipe formula sources by_name absorbed",
    ),
    "absorbed": (Absorbed, "name columns levels"),
    "effects": (AbsorbedValues, "effects ambiguity df is_df_exact within_deviance"),
    "counts": (Counts, "nobs absorbed_df clusters"),
    "recipe": (Recipe, "names copied copied_at parts factors response"),
    "factor": (Factor, "name column variables namespace learned levels tables dtypes mixes_rows as_numpy"),
    "learned": (Learned, "kind values"),
    "roles": (PenaltySpec, "weights groups unit=intercept standardize bounds"),
    "bounds": (Bounds, "lower upper"),
    "group": (Group, "name columns margins"),
    "rows": (Rows, "count index kept excluded"),
    "observations": (Observations, "X y arrays"),
    "imputed": (Imputed, "count filled how notes stack observed has_response gaps"),
    "stack": (Stack, "observations layout"),
    "layout": (Layout, "count rows imputations"),
    "gaps": (Gaps, "ingredients inputs equations count"),
    "ingredients": (Ingredients, "numbers factors"),
    "equations": (Equations, "features responses variables groups cycles log_information"),
    "variable": (Variable, "name is_missing features partners codes beyond beyond_features"),
    "best guess": (BestGuess, "columns mean sd precision"),
    "nuisance": (Nuisance, "estimates covariance"),
    "covariance": (Covariance, "columns array is_root unseen"),
    "middle": (
        CovarianceSpec,
        "kind clusters maxlags use_correction scale by_trial at_least_model use_t note crossed by_stratum "
        "counts named",
    ),
    "estimator": (SolverSettings, "penalty method maxiter tol on_likelihood_scale"),
    "penalized": (LambdaSearch, "estimator=settings rule lams fallback"),
    "fallback": (Fallback, "folds remedies_separation design_effect"),
    "unpenalized": (SubsetSearch, "search=kind criterion selector"),
    "folds": (Folds, "folds rule seed clusters measure"),
    "prior": (PriorRules, "rules folds"),
    "plugin rule": (PluginRule, "plugin noise rows"),
    "plugin": (Plugin, "loadings rules c gamma"),
    "noise": (Noise, "kind dependence scale"),
    "dependence": (Dependence, "clusters maxlags crossed"),
    "holdout": (Holdout, "source"),
    "fit": (
        FitValues,
        "params params_standardized sd covariance cov_type cov_label penalty lam how method method_label "
        "converged optimality n_iter edf n_params nobs rows_dropped information_count llf deviance "
        "null_deviance scale use_t notes extras jeffreys loadings absorbed at_bound nuisance best_guess "
        "clusters_named by_trial",
    ),
    "debiased": (
        DebiasedValues,
        "columns numbers root terms tests shared_controls controls how cov_label notes fmi",
    ),
}
_TAG = "penreg record"
_NAMES = {kind: name for name, (kind, _) in (_RECORDS | _MODELS).items()}


class Saved(NamedTuple):
    """All that a result is made of."""

    data: ModelData
    values: FitValues
    search: Search | None
    cov_spec: CovarianceSpec | None
    path: PathValues | None = None
    path_table: dict[str, Array] | None = None
    debiased: DebiasedValues | None = None  # if the file is of what debiased() returned

    def without_rows(self) -> "Saved":
        return self._replace(data=self.data.without_rows(), search=None, cov_spec=None)


def _fields(keys: str) -> dict[str, str]:
    return {key.partition("=")[0]: key.rpartition("=")[2] for key in keys.split()}


def _by_key(thing: object, keys: str) -> dict[str, Any]:
    return {key: _flattened(getattr(thing, field)) for key, field in _fields(keys).items()}


def _built(kind: type, keys: str, saved: dict[str, Any], data: ModelData | None = None) -> Any:
    fields = _fields(keys)
    return kind(**{fields[key]: _raised(each, data) for key, each in saved.items() if key != _TAG})


def _flattened(value: Any) -> Any:
    if name := _NAMES.get(type(value)):
        return {_TAG: name, **_by_key(value, _RECORDS[name][1])}
    if type(value) is dict:
        return {key: _flattened(each) for key, each in value.items()}
    return [_flattened(each) for each in value] if type(value) is list else value


def _raised(value: Any, data: ModelData | None = None) -> Any:
    if type(value) is not dict:
        return [_raised(each, data) for each in value] if type(value) is list else value
    if _TAG not in value:
        return {key: _raised(each, data) for key, each in value.items()}
    if value[_TAG] == "holdout" and data is not None:
        return data.holdout(_raised(value["source"]))
    return _built(*_RECORDS[value[_TAG]], value, data)


def state_of(saved: Saved) -> dict[str, Any]:
    data, model = saved.data, _NAMES[type(saved.data.outcome)]
    return {
        "format": FORMAT,
        "penreg": __version__,
        "model": model,
        "settings": _by_key(data.outcome, _MODELS[model][1]),
        "parts": _flattened(
            [data.schema, data.penalty_spec, data.penalty, data.stored, data.rows, data.notes]
        ),
        "imputed": _flattened(data.imputed),
        "fills_gaps": data.fills_gaps,
        "fit": _flattened(saved.values),
        "procedure": _flattened(saved.search),
        "middle": _flattened(saved.cov_spec),
        "path": saved.path and _by_key(saved.path, _PATH[1]),
        "path_table": saved.path_table,
        "debiased": _flattened(saved.debiased),
    }


def saved_from(state: dict[str, Any]) -> Saved:
    data = ModelData(_built(*_MODELS[state["model"]], state["settings"]), *_raised(state["parts"]))
    data.imputed, data.fills_gaps = _raised(state.get("imputed")), state.get("fills_gaps", False)
    values, search, cov_spec = (_raised(state[key], data) for key in ("fit", "procedure", "middle"))
    path = state["path"] and _built(*_PATH, state["path"])
    return Saved(data, values, search, cov_spec, path, state["path_table"], _raised(state.get("debiased")))
