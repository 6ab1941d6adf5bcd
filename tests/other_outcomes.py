"""Data with classes, grades or overdispersed counts, and their likelihoods from the definitions."""

import json

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from support import COLUMNS, ROOT

import penreg

STORED = json.loads((ROOT / "tests/reference/outcomes.json").read_text())
AT_EDGE = "ignore:The minimum of .* is at the edge of the grid"  # the tests use short grids
MODELS = {
    "mnlogit": penreg.PenalizedMNLogit,
    "ungrouped": lambda *data, **options: penreg.PenalizedMNLogit(*data, grouped=False, **options),
    "ordinal": penreg.PenalizedOrdinal,
    "negbin": penreg.PenalizedNegativeBinomial,
}


def response(kind, X, rng):
    """It depends on the first two columns."""
    eta = X[:, 0] - 0.7 * X[:, 1]
    if kind == "ordinal":
        return np.searchsorted([-1.5, 0, 1], eta + rng.logistic(size=len(X)))
    if kind == "negbin":
        return rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, len(X)))
    return (np.column_stack([0 * eta, eta, X[:, 1]]) + rng.gumbel(size=(len(X), 3))).argmax(axis=1)


def arrays(kind, n=150, p=5, seed=0):
    """With a constant column first, unless the model has thresholds."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return response(kind, X, rng), X if kind == "ordinal" else np.column_stack([np.ones(n), X])


def frame(kind, n=150, seed=0):
    y, X = arrays(kind, n, seed=seed)
    return pd.DataFrame(X[:, -5:], columns=COLUMNS).assign(y=y)


def model(kind, data=None, formula="y ~ a + b + c + d + e", **options):
    data = frame(kind) if data is None else data
    if kind == "ungrouped":
        return penreg.mnlogit(formula, data, grouped=False, **options)
    return getattr(penreg, kind)(formula, data, **options)


def nuisance(fit):
    return np.atleast_1d(getattr(fit, "thresholds", getattr(fit, "alpha", [])))


def row_losses(kind, y, eta, others):
    """Minus each row's log-likelihood; `others` are the thresholds or alpha."""
    if kind == "ordinal":
        below = special.expit(np.r_[-np.inf, others, np.inf] - eta[:, None])
        return -np.log(np.diff(below)[np.arange(len(y)), y])
    if kind == "negbin":
        return -stats.nbinom.logpmf(y, 1 / others[0], 1 / (1 + others[0] * np.exp(eta)))
    return -special.log_softmax(eta, axis=1)[np.arange(len(y)), y]


def eta_gradient(kind, y, eta, others):
    """Of the mean loss, by central differences in every row at once."""
    steps = 1e-6 * np.eye(eta.shape[1]) if eta.ndim == 2 else [1e-6]
    slopes = [
        row_losses(kind, y, eta + each, others) - row_losses(kind, y, eta - each, others) for each in steps
    ]
    return np.transpose(slopes).reshape(eta.shape) / (2e-6 * len(y))


def worst_violation(kind, y, X, fit, slope):
    """Of the conditions for a minimum, where `slope` is the penalty's derivative in a coefficient's size."""
    params, others, sd = np.asarray(fit.params), nuisance(fit), X.std(axis=0)
    in_eta = eta_gradient(kind, y, X @ params, others)
    in_others = optimize.approx_fprime(others, lambda at: row_losses(kind, y, X @ params, at).mean(), 1e-8)
    Z = (X - X.mean(axis=0))[:, sd > 0] / sd[sd > 0]
    gradient, b = (Z.T @ in_eta).reshape(Z.shape[1], -1), (params[sd > 0].T * sd[sd > 0]).T
    width = gradient.shape[1] if kind == "mnlogit" else 1
    gradient, b = gradient.reshape(-1, width), b.reshape(-1, width)
    size = np.linalg.norm(b, axis=1)
    balance = np.linalg.norm(gradient + b * (slope(size) / np.where(size > 0, size, 1))[:, None], axis=1)
    unbalanced = np.where(size > 0, balance, balance - slope(size))
    return max(unbalanced.max(), np.abs(in_eta.sum(axis=0)).max(), np.abs(in_others).max(initial=0))
