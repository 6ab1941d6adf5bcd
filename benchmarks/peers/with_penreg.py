"""penreg's calls, from the user's arrays or frame to the result."""

import warnings
from functools import cache
from typing import Any

import numpy as np

import penreg


@cache
def warm_up() -> None:
    """Small fits of every kind, which import what is needed and compile or load the kernels."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 3))
    counts = rng.poisson(np.exp(0.5 * X[:, 0]))
    data = {"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "y": counts, "any": counts > 0, "t": rng.random(100)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.PenregWarning)
        for model in (
            *(build("y ~ a + b + c", data) for build in (penreg.ols, penreg.rlm, penreg.poisson)),
            penreg.logit("any ~ a + b + c", data),
            penreg.PenalizedCox(data["t"], X, data["any"]),
        ):
            model.fit("cv", [0.2, 0.02], "cd")
            model.fit(lams=[0.2, 0.02]).debiased()


def with_constant(data: dict) -> dict:
    """The arrays as a user of penreg or statsmodels has them."""
    return data | {"X1": np.column_stack([np.ones(len(data["y"])), data["X"]])}


def prepare(data: dict) -> None:
    if "X" in data:
        data |= with_constant(data)
    warm_up()


def model_of(data: dict, family: str, penalty: str = "scad", formula: str | None = None) -> Any:
    if formula is not None:
        return penreg.glm(formula, data["frame"], family=family, penalty=penalty)
    if family == "cox":
        return penreg.PenalizedCox(data["y"], data["X"], data["status"], penalty=penalty)
    if family == "gaussian":
        return penreg.PenalizedOLS(data["y"], data["X1"], penalty=penalty)
    return penreg.PenalizedGLM(data["y"], data["X1"], family, penalty=penalty)


def _arrays(path: Any, family: str) -> dict:
    params = np.asarray(path.params)
    return {"lams": path.lams, "coefs": np.pad(params, [(0, 0), (1, 0)]) if family == "cox" else params}


def path(data: dict, family: str, grid: str = "given", method: str = "cd", **model: str) -> dict:
    lams = data["lams"] if grid == "given" else None
    return _arrays(model_of(data, family, **model).fit_path(lams, method), family)


def fit(data: dict, family: str, grid: str, rule: str = "auto", method: str = "auto", **model: str) -> dict:
    lams = data["lams"] if grid == "given" else None
    return _arrays(model_of(data, family, **model).fit(rule, lams, method).path, family)


def quantile_cv(data: dict, family: str, grid: str, q: str) -> dict:
    """The lambdas that were searched, and the coefficients at the chosen one."""
    model = penreg.PenalizedQuantReg(data["y"], data["X1"], float(q), penalty="lasso")
    res = model.fit("cv", data["lams"] if grid == "given" else None)
    return {"lams": res.path.lams, "coefs": res.params}


def classes(data: dict, family: str, kind: str) -> dict:
    model = penreg.PenalizedMNLogit(data["y"], data["X1"], penalty="lasso", grouped=kind == "grouped")
    return _arrays(model.fit_path(data["lams"], "cd"), family)


def before_debiased(data: dict, family: str) -> Any:
    """A new fit for each run, since a fit may remember some of the work."""
    return model_of(data, family).fit()


def debiased(results: Any, family: str) -> dict:
    return {"params": results.debiased().params}


def absorbed(data: dict, formula: str, absorb: str, cluster: str | None = None) -> dict:
    """The default fit; or, given `cluster`, the unpenalized one."""
    model = penreg.ols(formula, data["frame"], absorb=absorb.split(" + "))
    res = model.fit() if cluster is None else model.fit(0, cov_type="cluster", cov_kwds={"groups": cluster})
    return {"params": res.params, "bse": res.bse}
