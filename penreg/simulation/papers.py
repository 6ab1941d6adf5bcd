"""The designs of the three papers."""

from __future__ import annotations

from functools import partial

import numpy as np

from penreg._messages import choose, number, unknown, whole_number
from penreg._typing import Array
from penreg.simulation.design import Design, correlated_normals

_BETA = (3, 1.5, 0, 0, 2, 0, 0, 0)
_POISSON_BETA = (1.2, 0.6, 0, 0, 0.8, 0, 0, 0)
_KANBA_NAITO = {
    1: ("linear", (3, -5)),
    2: ("linear", _BETA),
    3: ("binomial", (0.7, -1.2)),
    4: ("binomial", (1, -0.4, 0, 0, -0.6)),
    5: ("poisson", (0.7, -0.5)),
    6: ("poisson", _POISSON_BETA),
}


def _with_cauchy_outliers(rng: np.random.Generator, X: Array) -> Array:
    n = len(X)
    return np.where(rng.random(n) < 0.1, rng.standard_cauchy(n), rng.standard_normal(n))


def _six_normal_two_binary(rng: np.random.Generator, n: int) -> Array:
    return np.column_stack([correlated_normals(rng, n, 6, 0.5), rng.choice([-1.0, 1.0], (n, 2))])


def fan_li(example: str = "linear", n: int | None = None, sigma: float = 1.0) -> Design:
    """Give the design of one of Fan and Li's Examples 5.1 to 5.4.

    Each has eight columns and no intercept. The coefficients are (3, 1.5, 0, 0, 2, 0, 0, 0), or
    0.4 times those in the Poisson example.

    Parameters
    ----------
    example : {"linear", "robust", "logistic", "poisson"}, default "linear"
        In "robust", each error is Cauchy with probability 0.1, and the fits use ``M="lad"``. In
        "logistic" and "poisson", the last two columns are -1 or 1.
    n : int, optional
        The number of rows. The default is 200 for "logistic", and 60 otherwise.
    sigma : float, default 1.0
        The factor on the errors of "linear" and "robust". The other examples ignore it.

    Returns
    -------
    Design
        The design, to pass to `run`.
    """
    example = choose("example", example, ("linear", "robust", "logistic", "poisson"))
    n = n or (200 if example == "logistic" else 60)
    if example == "linear":
        return Design(_BETA, n, sigma=sigma)
    if example == "robust":
        return Design(_BETA, n, "robust", sigma=sigma, errors=_with_cauchy_outliers, options={"M": "lad"})
    beta, model = (_BETA, "binomial") if example == "logistic" else (_POISSON_BETA, "poisson")
    return Design(beta, n, model, covariates=_six_normal_two_binary)


def _sparse_normal(nonzero: int, sigma_beta: float, p: int, rng: np.random.Generator) -> Array:
    return rng.permutation(np.concatenate([rng.normal(0, sigma_beta, nonzero), np.zeros(p - nonzero)]))


def ghosh(nonzero: int, sigma_beta: float, n: int = 100, p: int = 1000) -> Design:
    """Give the design of Table 4 of Ghosh, Nobel, Zou and Wright, a sparse linear model.

    Each data set draws its nonzero coefficients, and their places, anew. The errors are standard
    normal, and the fits have an intercept.

    Parameters
    ----------
    nonzero : int
        The number of nonzero coefficients.
    sigma_beta : float
        Their standard deviation. They are normal with mean 0.
    n : int, default 100
        The number of rows.
    p : int, default 1000
        The number of columns, without the intercept.

    Returns
    -------
    Design
        The design, to pass to `run`.
    """
    if whole_number("nonzero", nonzero, 0) > whole_number("p", p, 1):
        raise ValueError(f"nonzero={nonzero} is more than the p={p} columns.")
    return Design(partial(_sparse_normal, nonzero, number("sigma_beta", sigma_beta, 0), p), n, intercept=True)


def kanba_naito(model: int, n: int) -> Design:
    """Give the design of one of Kanba and Naito's six models.

    Each has 12 correlated normal columns and no intercept.

    Parameters
    ----------
    model : {1, 2, 3, 4, 5, 6}
        Models 1 and 2 are linear, 3 and 4 logistic, and 5 and 6 Poisson. The first of each pair
        has two nonzero coefficients, and the second has three.
    n : int
        The number of rows.

    Returns
    -------
    Design
        The design, to pass to `run`.
    """
    if model not in _KANBA_NAITO:
        raise ValueError(unknown("model", model, _KANBA_NAITO))
    kind, leading = _KANBA_NAITO[model]
    return Design(np.pad(np.array(leading, dtype=float), (0, 12 - len(leading))), n, kind)
