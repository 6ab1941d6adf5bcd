"""Format 1, which is read by bringing it up to format 2.

It has format 2's keys, less these, which take their fields' defaults:

    settings     firth counts_days
    factor       tables dtypes mixes_rows as_numpy
    covariance   unseen
    middle       by_trial at_least_model use_t note crossed by_stratum
    folds        clusters
    penalized    fallback
    fit          jeffreys loadings

A factor's "learned" holds patsy's own objects, under keys such as _patsy_stobj0__bs__.
"""

import ast
from typing import Any

from penreg.design.formula.code import called_name, parsed
from penreg.design.formula.transforms import Learned, from_patsy
from penreg.io.saved_objects import PatsyState


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    recipe = state["parts"][0]["recipe"]
    for factor in [] if recipe is None else [*recipe["response"], *recipe["factors"].values()]:
        factor["learned"], factor["as_numpy"] = _learned_by_call(factor["name"], factor["learned"]), True
    return state


def _learned_by_call(code: str, numbered: dict[str, PatsyState]) -> dict[str, Learned]:
    """patsy's keys count the transforms from the left."""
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
