"""From the arguments of `debiased` to the method that they ask for."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from penreg._messages import choose
from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.fitting.folds import folds_of
from penreg.inference.corrected_fit import Jeffreys
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.crossfit import crossfit, levels_to_keep_whole
from penreg.inference.debias import Method
from penreg.inference.double_selection import double_selection
from penreg.inference.findings import Findings
from penreg.tuning.cross_validation import Folds
from penreg.tuning.plugin import PluginRule
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.rules import CV, DEFAULT_FOLDS
from penreg.tuning.sample import Sample
from penreg.tuning.search import LambdaSearch, Search

_USED_BY = {"plugin": ("double_selection", "crossfit"), "folds": ("crossfit",), "learner": ("crossfit",)}


def _own_plugin(search: Search | None) -> Plugin:
    """That of the fit, or of the fit that a refit took its columns from."""
    if isinstance(search, LambdaSearch):
        return search.rule.plugin if isinstance(search.rule, PluginRule) else Plugin()
    return Plugin() if search is None else _own_plugin(search.selector)


def _learners(learner: Any) -> tuple[Any, Any]:
    pair = tuple(learner) if isinstance(learner, tuple | list) else (learner, learner)
    if len(pair) != 2:
        raise ValueError(
            f"learner has {len(pair)} entries; give one estimator, or two: for the response and the term."
        )
    for each in pair:
        if isinstance(each, type):
            raise TypeError(f"learner must be an object, not a class: write {each.__name__}(...).")
        if each is not None and not all(hasattr(each, name) for name in ("fit", "predict", "get_params")):
            raise TypeError(
                f"learner must be a scikit-learn estimator, such as RandomForestRegressor(), not {each!r}. "
                "Leave it out for the plugin lasso."
            )
    return pair


def _folds(data: ModelData, cov_spec: CovarianceSpec, folds: Any) -> Folds:
    rows, clusters = data.sample.rows, None
    whole = levels_to_keep_whole(data.sample) if cov_spec.clusters is None else cov_spec.clusters
    if whole is not None and whole.max() > 0:
        clusters = np.zeros(len(data.observations.y), dtype=int)
        clusters[rows] = whole
    if folds is None:
        folds = CV() if clusters is not None else min(DEFAULT_FOLDS, len(rows))
    return folds_of(data, folds if isinstance(folds, CV) else CV(folds), clusters)


def chosen_method(
    data: ModelData, search: Search, cov_spec: CovarianceSpec, method: str, plugin: Plugin | None, folds: Any,
    learner: Any,
) -> Method | None:  # fmt: skip
    """None for "auto"."""
    method = choose("method", method, ("auto", "double_selection", "crossfit"))
    for name, given in {"plugin": plugin, "folds": folds, "learner": learner}.items():
        if given is not None and method not in _USED_BY[name]:
            users = " or ".join(f"method={each!r}" for each in _USED_BY[name])
            raise ValueError(f"method={method!r} does not use {name}. Leave it out, or give {users}.")
    if method == "auto":
        return None
    if not isinstance(plugin, Plugin | None):
        raise TypeError(f"plugin must be an object such as penreg.Plugin(rules='stata'), not {plugin!r}.")
    rule = plugin or _own_plugin(search)
    if method == "double_selection":
        return lambda sample, terms, wanted, jeffreys: double_selection(
            sample, terms, wanted, cov_spec, rule, jeffreys
        )
    learners, checked_folds = _learners(learner), _folds(data.unstacked, cov_spec, folds)
    if plugin is not None and all(each is not None for each in learners):
        raise ValueError("learner takes the place of the plugin lasso; give only one of plugin and learner.")

    def cross_fitted(
        sample: Sample, terms: dict[Hashable, Array], wanted: Array, jeffreys: Jeffreys
    ) -> Findings:
        findings = crossfit(sample, terms, wanted, cov_spec, rule, checked_folds, learners)
        if jeffreys == "always":
            findings.doubts.append(
                "Cross-fitting does not use Jeffreys' term, although the model has firth=True. "
                "method='double_selection' and method='auto' do."
            )
        return findings

    return cross_fitted
