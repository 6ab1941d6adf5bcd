"""The plugin lasso of a linear model, written from its definition with scikit-learn's lasso."""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import Lasso


def confounded(kind="ols", n=200, p=30, seed=0):
    """The target is d. x0 drives d but hardly y, x1 drives y alone, and x2 drives both."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    data = pd.DataFrame(X * np.linspace(1, 3, p) + 2, columns=[f"x{j}" for j in range(p)])
    d = X[:, 0] + 0.6 * X[:, 2] + X[:, 5:12] @ np.linspace(0.35, 0.1, 7) + rng.standard_normal(n)
    eta = 0.5 * d - 0.4 * X[:, 0] + X[:, 1] + 0.5 * X[:, 2] + X[:, 12:19] @ np.linspace(0.4, 0.1, 7)
    data["d"] = 2 * d + 1
    eta = eta * (1 if kind in ("ols", "rlm", "logit") else 0.5)
    if kind == "logit":
        return data.assign(y=rng.binomial(1, expit(eta)))
    if kind == "poisson":
        return data.assign(y=rng.poisson(np.exp(eta)))
    if kind == "cox":
        return data.assign(y=rng.exponential(np.exp(-eta)), dead=rng.random(n) < 0.8)
    return data.assign(y=3 + eta + rng.standard_normal(n) * (0.5 + 0.5 * np.abs(X[:, 1])))


def residuals(y, X, w):
    X = np.column_stack([np.ones(len(y)), X])
    return y - X @ np.linalg.lstsq(X * np.sqrt(w)[:, None], (y.T * np.sqrt(w)).T)[0]


def robust(scores):
    return (scores**2).sum(axis=0)


def clustered(groups):
    return lambda scores: robust(pd.DataFrame(scores).groupby(np.asarray(groups)).sum().to_numpy())


def plugin(y, X, rules="hdm", variance=robust, w=None, c=1.1, gamma=None):
    """Lambda, the loadings and the coefficients. `variance=None` is homoskedastic."""
    y, X = np.asarray(y, dtype=float), np.asarray(X, dtype=float)
    n, p = X.shape
    w = np.ones(n) if w is None else np.asarray(w) / np.mean(w)
    y, X = y - w @ y / n, X - w @ X / n
    lam = c * norm.isf((gamma or 0.1 / np.log(n)) / (2 * p)) / np.sqrt(n)
    chosen = np.argsort(-np.abs((w * y) @ X) / np.sqrt(w @ X**2))[:5]
    for share in [0.5] + [1] * 14 if rules == "hdm" else [1, 1]:
        e = residuals(y, X[:, chosen], w)
        psi = np.sqrt((variance(X * (w * e)[:, None]) if variance else w @ X**2 * (w @ e**2) / n) / n)
        coef = Lasso(share * lam, tol=1e-13, max_iter=10**5).fit(X / psi, y, sample_weight=w).coef_ / psi
        chosen = np.flatnonzero(coef)
    return lam, psi, coef


def chosen(y, X, **options):
    return list(X.columns[plugin(y, X, **options)[2] != 0])
