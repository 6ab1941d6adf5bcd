"""The theory of penalties: thresholding rules, their risks, and what makes a good penalty.

This is Section 2 of Fan and Li (2001). It studies one observation z with the mean theta and
variance 1. A penalty's rule, its ``threshold`` method, turns z into an estimate of theta.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from penreg._docstrings import filled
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
    """Compute the mean squared error of a penalty's thresholding rule.

    For one observation Z that is normal with the mean theta and variance 1, the risk is::

        E (rule(Z) - theta)^2

    It is found by numerical integration. Z itself, with no penalty, has the risk 1.

    Parameters
    ----------
    penalty : str or Penalty
        A name such as "scad" or "lasso", or a penalty object.
    theta : float or array_like
        The true means.
    lam : float
        Lambda, 0 or more.

    Returns
    -------
    float or ndarray
        The risk at each mean, in the shape of `theta`.

    See Also
    --------
    bayes_risk : The risk averaged over a prior.

    Examples
    --------
    SCAD and the lasso are alike at 0, but the lasso pays for its bias at a large mean:

    >>> from penreg import theory
    >>> theory.risk("scad", [0, 2, 10], lam=2).round(2).tolist()
    [0.01, 2.91, 1.01]
    >>> theory.risk("lasso", [0, 2, 10], lam=2).round(2).tolist()
    [0.01, 2.9, 5.0]
    """
    means = np.asarray(theta, dtype=float)[..., None]
    if not np.isfinite(means).all():
        raise ValueError("theta must be finite.")
    reach, lam = np.abs(means).max() + 9, number("lam", lam, 0, closed=True)
    return _integrate(
        as_penalty(penalty), lam, reach, lambda z, rule: (rule - means) ** 2 * _density(z - means)
    )


def bayes_risk(penalty: str | Penalty, lam: float, prior_variance: float | None = None) -> float:
    """Compute the `risk` of a penalty's rule, averaged over a normal prior for the mean.

    Parameters
    ----------
    penalty : str or Penalty
        A name such as "scad" or "lasso", or a penalty object.
    lam : float
        Lambda, above 0.
    prior_variance : float, optional
        The variance of the prior, whose mean is 0. For SCAD the default is Fan and Li's
        ``a * lam``. Other penalties have no default.

    Returns
    -------
    float
        The Bayes risk.

    Examples
    --------
    Where the means are often large, SCAD does better than the lasso:

    >>> from penreg import theory
    >>> [round(theory.bayes_risk(name, lam=2, prior_variance=25), 2) for name in ("scad", "lasso")]
    [2.62, 3.57]
    """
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
    """Which of Fan and Li's three properties a penalty has, as `check_penalty` finds.

    Attributes
    ----------
    unbiasedness : bool
        Whether the shrinkage fades away for large estimates.
    sparsity : bool
        Whether small estimates are set to 0.
    continuity : bool
        Whether the thresholding rule has no jump.
    """

    unbiasedness: bool
    sparsity: bool
    continuity: bool


def check_penalty(penalty: str | Penalty, lam: float = 1.0) -> Properties:
    """Check a penalty, numerically, for Fan and Li's three properties of a good one.

    - Unbiasedness: large estimates are left nearly alone, because ``p'(t)`` goes to 0.
    - Sparsity: small estimates are set to 0, because the minimum of ``t + p'(t)`` is positive.
    - Continuity: the thresholding rule has no jump, because that minimum is at t = 0.

    Parameters
    ----------
    penalty : str or Penalty
        A name such as "scad" or "lasso", or a penalty object, which may be your own.
    lam : float, default 1.0
        Lambda, above 0.

    Returns
    -------
    Properties
        A named tuple of three booleans: ``unbiasedness``, ``sparsity`` and ``continuity``.

    Examples
    --------
    >>> from penreg import theory
    >>> theory.check_penalty("scad")
    Properties(unbiasedness=True, sparsity=True, continuity=True)
    >>> theory.check_penalty("lasso")
    Properties(unbiasedness=False, sparsity=True, continuity=True)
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


@filled
def plot_penalties(penalties: Any = _CLASSICS, lam: Any = 2.0, ax: Axes | None = None) -> Axes:
    """Plot penalties against the coefficient theta.

    Parameters
    ----------
    penalties : str, Penalty, list or dict, default ("scad", "lasso", "hard", "clipped_l1")
        One or more penalties, as names or objects. The keys of a dict label the curves.
    lam : float or dict, default 2.0
        Lambda, or a dict that gives one for each curve's label.
    $ax

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import penreg
    >>> ax = penreg.theory.plot_penalties({"SCAD": "scad", "L0.5": penreg.Lq(0.5)}, lam=1)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['SCAD', 'L0.5']
    """
    theta = _grid(named := _named(penalties, lam))
    return plots.curves(
        ax,
        theta,
        {name: each.value(theta, its_lam) for name, (each, its_lam) in named.items()},
        "theta",
        "penalty",
    )


@filled
def plot_rules(penalties: Any = _CLASSICS, lam: Any = 2.0, ax: Axes | None = None) -> Axes:
    """Plot thresholding rules: the penalized estimate against the unpenalized one, z.

    A dotted diagonal shows the rule that does not shrink.

    Parameters
    ----------
    penalties : str, Penalty, list or dict, default ("scad", "lasso", "hard", "clipped_l1")
        One or more penalties, as names or objects. The keys of a dict label the curves.
    lam : float or dict, default 2.0
        Lambda, or a dict that gives one for each curve's label.
    $ax

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import penreg
    >>> ax = penreg.theory.plot_rules(["scad", "hard"], lam={"scad": 1, "hard": 2})
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['scad', 'hard']
    """
    z = _grid(named := _named(penalties, lam))
    rules = {name: each.threshold(z, its_lam) for name, (each, its_lam) in named.items()}
    return plots.curves(ax, z, rules, "z", "estimate", diagonal=True)
