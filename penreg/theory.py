"""Section 2 of Fan and Li: thresholding rules, their risks, and what makes a good penalty."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from penreg._messages import number
from penreg._typing import Array, Axes
from penreg.penalties import Penalty
from penreg.penalties.base import as_penalty
from penreg.report import plots

__all__ = ["bayes_risk", "check_penalty", "plot_penalties", "plot_rules", "risk"]

_CLASSICS = ("scad", "lasso", "hard", "clipped_l1")


def _jumps(penalty: Penalty, lam: float, reach: float) -> Array:
    """The z in (0, reach) at which the rule jumps, by halving its steepest cells."""
    z = np.linspace(0, reach, 2001)
    rises = np.diff(penalty.threshold(z, lam))
    steep = np.argsort(rises)[-20:]
    low, high = z[steep], z[steep + 1]
    for _ in range(35):
        middle = (low + high) / 2
        left, centre, right = penalty.threshold(np.array([low, middle, high]), lam)
        in_first = centre - left >= right - centre
        low, high = np.where(in_first, low, middle), np.where(in_first, middle, high)
    return high[penalty.threshold(high, lam) - penalty.threshold(low, lam) > 1e-6 * reach]


def _integrate(penalty: Penalty, lam: float, reach: float, integrand: Callable[[Array, Array], Array]) -> Any:
    """Of integrand(z, rule(z)) over |z| < reach, by Gauss' rule on cells that end at the rule's jumps."""
    edges = np.union1d(np.linspace(0, reach, 1001), _jumps(penalty, lam, reach))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + nodes)).ravel()
    rule = penalty.threshold(z, lam)
    return (integrand(z, rule) + integrand(-z, -rule)) @ (half * weights).ravel()


def _density(z: Array, variance: float = 1.0) -> Array:
    return np.exp(-(z**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def risk(penalty: str | Penalty, theta: Any, lam: float) -> Any:
    """E(rule(Z) - theta)^2 for Z ~ N(theta, 1)."""
    means = np.asarray(theta, dtype=float)[..., None]
    if not np.isfinite(means).all():
        raise ValueError("theta must be finite.")
    reach, lam = np.abs(means).max() + 9, number("lam", lam, 0, closed=True)
    return _integrate(
        as_penalty(penalty), lam, reach, lambda z, rule: (rule - means) ** 2 * _density(z - means)
    )


def bayes_risk(penalty: str | Penalty, lam: float, prior_variance: float | None = None) -> float:
    """The risk averaged over theta ~ N(0, prior_variance); for SCAD the default is Fan and Li's a * lam."""
    chosen, lam = as_penalty(penalty), number("lam", lam, 0)
    if prior_variance is None and not hasattr(chosen, "a"):
        raise ValueError(f"Give prior_variance for {chosen!r}; only SCAD has a default.")
    variance = (
        chosen._single("a") * lam if prior_variance is None else number("prior_variance", prior_variance, 0)
    )
    share = variance / (1 + variance)  # given z, theta is N(share * z, share)
    reach = 9 * np.sqrt(1 + variance)
    return float(
        share
        + _integrate(chosen, lam, reach, lambda z, rule: (rule - share * z) ** 2 * _density(z, 1 + variance))
    )


class Properties(NamedTuple):
    unbiasedness: bool
    sparsity: bool
    continuity: bool


def check_penalty(penalty: str | Penalty, lam: float = 1.0) -> Properties:
    """Whether the rule leaves large z (nearly) alone, sets small z to zero, and has no jump.

    For a fixed penalty these say: p'(t) goes to 0; t + p'(t) has a positive minimum; and that minimum is at
    0.
    """
    chosen, lam = as_penalty(penalty), number("lam", lam, 0)
    size = max(lam, np.sqrt(lam), 1.0)
    if chosen._needs().first_fit_weights:  # the weight 1 / |z|^gamma falls as z grows
        unbiased = True
    else:
        far, further = chosen.derivative(np.array([1e4, 1e8]) * size, lam)
        unbiased = bool(further <= 1e-12 * lam or further < 0.999 * far)
    sparse = bool(chosen.threshold(np.array([1e-4 * min(lam, 1.0)]), lam)[0] == 0)
    return Properties(unbiased, sparse, len(_jumps(chosen, lam, 20 * size)) == 0)


def _named(penalties: Any, lam: Any) -> dict[str, tuple[Penalty, float]]:
    if isinstance(penalties, str | Penalty):
        penalties = [penalties]
    if not isinstance(penalties, Mapping):
        penalties = {each if isinstance(each, str) else repr(each): each for each in penalties}
    lams = lam if isinstance(lam, Mapping) else dict.fromkeys(penalties, lam)
    return {
        name: (as_penalty(each), number(f"lam for {name!r}", lams.get(name), 0))
        for name, each in penalties.items()
    }


def _grid(named: dict[str, tuple[Penalty, float]]) -> Array:
    return np.linspace(-5, 5, 1001) * max(lam for _, lam in named.values())


def plot_penalties(penalties: Any = _CLASSICS, lam: Any = 2.0, ax: Axes | None = None) -> Axes:
    """p(theta) for a list or dict of penalties; `lam` may be a dict by the same names."""
    theta = _grid(named := _named(penalties, lam))
    return plots.curves(
        ax,
        theta,
        {name: each.value(theta, its_lam) for name, (each, its_lam) in named.items()},
        "theta",
        "penalty",
    )


def plot_rules(penalties: Any = _CLASSICS, lam: Any = 2.0, ax: Axes | None = None) -> Axes:
    """The thresholding rules of a list or dict of penalties."""
    z = _grid(named := _named(penalties, lam))
    rules = {name: each.threshold(z, its_lam) for name, (each, its_lam) in named.items()}
    return plots.curves(ax, z, rules, "z", "estimate", diagonal=True)
