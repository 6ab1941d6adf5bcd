"""The speed workloads, and an optimality check that shares no code with penreg."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit


@dataclass(frozen=True)
class Workload:
    n: int
    p: int
    family: str = "gaussian"
    last: float = 0.01  # the last lambda over the first


WORKLOADS = {
    "small": Workload(200, 8, "binomial"),
    "medium": Workload(2_000, 100),
    "tall": Workload(100_000, 100),
    "tall-logit": Workload(20_000, 100, "binomial"),
    "tall-poisson": Workload(20_000, 100, "poisson"),
    "wide": Workload(200, 20_000, last=0.05),
    "wide-logit": Workload(500, 5_000, "binomial", 0.2),
    "cox": Workload(5_000, 200, "cox"),
}


def correlated_columns(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Standard normal, with the correlation 0.5^|i-j|."""
    noise = rng.standard_normal((n, p))
    noise[:, 1:] *= np.sqrt(0.75)
    return lfilter([1.0], [1.0, -0.5], noise, axis=1)


def generate(workload: Workload) -> dict[str, np.ndarray]:
    """Standardized columns with correlation 0.5^|i-j|, a response, and 100 lambdas."""
    n, p, family = workload.n, workload.p, workload.family
    rng = np.random.default_rng(0)
    X = correlated_columns(rng, n, p)
    X = np.ascontiguousarray((X - X.mean(axis=0)) / X.std(axis=0))
    k, beta = min(10, p // 2), np.zeros(p)
    beta[np.linspace(0, p - 1, k).astype(int)] = np.linspace(1, 0.3, k) * (-1) ** np.arange(k)
    eta, status = X @ beta, np.ones(n)
    if family == "gaussian":
        y = eta + rng.standard_normal(n)
    elif family == "binomial":
        y = (rng.random(n) < expit(eta)).astype(float)
    elif family == "poisson":
        y = rng.poisson(np.exp(0.4 * eta)).astype(float)
    else:
        event, censoring = rng.exponential(np.exp(-0.4 * eta)), rng.exponential(2.0, n)
        y, status = np.minimum(event, censoring), (event <= censoring).astype(float)
    data = {"X": X, "y": y, "status": status}
    null = {"binomial": lambda m: np.log(m / (1 - m)), "poisson": np.log}.get(family, float)(y.mean())
    top = np.abs(_slopes(family, data, np.full(n, null)) @ X).max() / n
    return data | {"lams": np.geomspace(top, workload.last * top, 100)}


def _slopes(family: str, data: dict[str, np.ndarray], eta: np.ndarray) -> np.ndarray:
    if family != "cox":
        return {"binomial": expit, "poisson": np.exp}.get(family, np.asarray)(eta) - data["y"]
    order = np.argsort(data["y"])
    risk, status = np.exp(eta[order]), data["status"][order]
    slopes = np.empty(len(eta))
    slopes[order] = risk * np.cumsum(status / np.cumsum(risk[::-1])[::-1]) - status
    return slopes


def optimality(family: str, penalty: str, data: dict[str, np.ndarray], coefs: np.ndarray) -> float:
    """The worst violation on a path; each row of `coefs` has the intercept first."""
    X, worst = data["X"], 0.0
    for lam, (intercept, *rest) in zip(data["lams"], coefs):
        b = np.array(rest)
        slopes = _slopes(family, data, intercept + X @ b) / len(X)
        gradient = slopes @ X
        push = lam if penalty == "lasso" else np.clip((3.7 * lam - np.abs(b)) / 2.7, 0, lam)
        violations = np.where(b == 0, np.abs(gradient) - lam, np.abs(gradient + push * np.sign(b)))
        worst = max(worst, violations.max(), abs(slopes.sum()))
    return worst / data["lams"][0]
