"""Data and independent checks that many tests share."""

import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import penreg
from penreg.design.formula import products
from penreg.objective import matrix
from penreg.storage import coded

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests/reference/reference.json").read_text())
KINDS = ["ols", "logit", "poisson", "rlm", "cox"]
METHODS = ["lqa", "cd", "onestep"]
COLUMNS = list("abcde")
QUIET = "ignore::penreg.PenregWarning"
Notice = penreg.PenregWarning

every_kind = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", METHODS)
both_solvers = pytest.mark.parametrize("method", ["lqa", "cd"])


def frame(kind="ols", n=100, seed=0):
    """Five standard normal columns, and a response of the given kind that depends on 2a - b."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=COLUMNS)
    eta = 2 * data["a"] - data["b"]
    if kind == "logit":
        return data.assign(y=rng.binomial(1, expit(0.7 * eta)))
    if kind == "poisson":
        return data.assign(y=rng.poisson(np.exp(0.4 * eta)))
    if kind == "cox":
        return data.assign(y=np.ceil(20 * rng.exponential(np.exp(-0.4 * eta))), dead=rng.random(n) < 0.8)
    return data.assign(y=eta + (rng.standard_t(3, n) if kind == "rlm" else rng.standard_normal(n)))


def model(kind, data=None, formula="y ~ .", **options):
    data = frame(kind) if data is None else data
    return getattr(penreg, kind)(formula, data, **({"status": "dead"} if kind == "cox" else {}), **options)


def slopes(fit):
    return fit.params.drop("Intercept", errors="ignore")


def wide(n=40, p=200, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p))])
    return 3 * X[:, 1] + rng.standard_normal(n), X


def row_losses(kind, data, eta, scale=None):
    """The summed loss, written from its definition."""
    y = data["y"].to_numpy()
    if kind == "logit":
        return np.sum(np.logaddexp(0, eta) - y * eta)
    if kind == "poisson":
        return np.sum(np.exp(eta) - y * eta)
    if kind == "rlm":
        r, k = np.abs(y - eta), 1.345 * scale
        return np.sum(np.where(r <= k, r**2 / 2, k * r - k**2 / 2))
    if kind == "cox":  # Efron's rule
        total, risk, dead = 0.0, np.exp(eta), data["dead"].to_numpy()
        for time in np.unique(y[dead]):
            tied = dead & (y == time)
            shares = np.arange(tied.sum()) / tied.sum()
            total += np.log(risk[y >= time].sum() - shares * risk[tied].sum()).sum() - eta[tied].sum()
        return total
    return np.sum((y - eta) ** 2) / 2


def numeric_gradient(function, at, step=1e-6):
    return np.array([function(at + step * e) - function(at - step * e) for e in np.eye(len(at))]) / (2 * step)


def loss_gradient(kind, data, fit, Z):
    """The gradient of the mean loss along the columns of Z, by finite differences."""
    eta = np.asarray(fit.predict(which="linear"))
    return numeric_gradient(
        lambda t: row_losses(kind, data, eta + Z @ t, fit.scale) / len(data), np.zeros(Z.shape[1])
    )


@contextmanager
def factors_as_codes(columns_per_code=0):
    """Store even small data as codes, and cut them into many blocks and chunks of rows."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "LEAST_CODED_CELLS", 0)
        patch.setattr(products, "COLUMNS_PER_CODE", columns_per_code)
        patch.setattr(matrix, "BLOCK_CELLS", 700)
        patch.setattr(matrix, "_MOST_EXPANDED_CELLS", 2000)
        patch.setattr(coded, "_CHUNK_ROWS", 50)
        yield


def with_factors(kind="ols", n=300, seed=0):
    """`frame`, with factors of 3, 4 and 9 levels, a weight, and clusters of unequal sizes."""
    rng = np.random.default_rng(seed + 1)
    return frame(kind, n, seed).assign(
        g=rng.choice(list("pqr"), n),
        h=pd.Categorical(rng.choice(list("wxyz"), n), list("zyxw")),
        k=rng.integers(9, size=n),
        w=rng.integers(4, size=n),
        site=(25 * rng.random(n) ** 3).astype(int),
    )
