"""statsmodels' families: by name, their valid responses, and their losses."""

import copy
from collections.abc import Callable

import numpy as np
from statsmodels.genmod import families

from penreg._messages import choose
from penreg._typing import Array
from penreg.losses.base import NAMED, Loss
from penreg.losses.binomial import TAILS, BinomialLoss, LogisticLoss, TailLoss
from penreg.losses.glm import FamilyLoss, LogLinkLoss, NegativeBinomialLoss
from penreg.losses.squared import SquaredLoss

_BY_NAME: dict[str, Callable[[], families.Family]] = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": lambda: families.Gamma(check_link=False),
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": lambda: families.NegativeBinomial(alpha=1.0),  # statsmodels' default
    "tweedie": lambda: families.Tweedie(var_power=1.5),  # halfway between Poisson and Gamma
}
_BINOMIAL_RANGE = "a binomial response is 0/1 or a share; recode it, or give successes + failures"
_POWERS = {families.Gaussian: 0, families.Poisson: 1, families.Gamma: 2, families.InverseGaussian: 3}


def as_family(family: str | families.Family) -> families.Family | str:
    """A family of our own: statsmodels leaves the trial counts of a fit on the object."""
    if isinstance(family, type) and issubclass(family, families.Family):
        raise TypeError(f"family must be an object, not a class: write {family.__name__}().")
    if not isinstance(family, families.Family):
        name = choose("family", family, [*_BY_NAME, *NAMED])
        return _BY_NAME[name]() if name in _BY_NAME else name
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    _check_variance(family)
    return family


def _check_variance(family: families.Family) -> None:
    """The fit minimizes the deviance, so a variance function that is not the deviance's would be ignored."""
    y, mean, step = np.full(3, 0.9), np.array([0.2, 0.45, 0.7]), 1e-6
    slope = (family.resid_dev(y, mean + step) ** 2 - family.resid_dev(y, mean - step) ** 2) / (4 * step)
    if not np.allclose(slope * family.variance(mean), mean - y, rtol=1e-4):
        raise ValueError(
            f"The variance function of this {type(family).__name__} family does not belong to its deviance, "
            "which is what penreg minimizes. Use the family that has that variance, with your link: "
            "Tweedie(var_power=k) for mu ** k, or NegativeBinomial(alpha=a) for mu + a * mu ** 2."
        )


def has_jeffreys_term(family: families.Family | str) -> bool:
    """The dispersion must be known, and the information must vanish where the outcome is separated."""
    if isinstance(family, families.Binomial):
        return isinstance(family.link, families.links.Logit)  # the base class of every link onto (0, 1)
    return isinstance(family, families.Poisson | families.NegativeBinomial) and has_link(family, "Log")


def variance_power(family: families.Family | str) -> float | None:
    return (
        getattr(family, "var_power", None) if type(family) is families.Tweedie else _POWERS.get(type(family))
    )


def has_link(family: families.Family, name: str) -> bool:
    return type(family.link) is getattr(families.links, name)


def response_range(family: families.Family | str, y: Array) -> tuple[Array, str]:
    """Which responses the family allows, and what to say of the others."""
    name, power = type(family).__name__, variance_power(family)
    if isinstance(family, families.Binomial):
        return (y >= 0) & (y <= 1), _BINOMIAL_RANGE
    if power is not None and power >= 2:
        return y > 0, f"the {name} family needs positive values; remove such rows or use the Tweedie family"
    if isinstance(family, str) or (power is not None and power <= 0):
        return np.isfinite(y), ""
    return y >= 0, f"the {name} family needs values of 0 or more; fix such rows or use another family"


def loss_of(family: families.Family | str, y: Array, rows: dict[str, Array | None]) -> Loss:
    if isinstance(family, str):
        return NAMED[family](y, **rows)
    if isinstance(family, families.Binomial):
        in_tails = any(has_link(family, name) for name in TAILS)
        kind = LogisticLoss if has_link(family, "Logit") else TailLoss if in_tails else BinomialLoss
        return kind(family, y, **rows)
    power = variance_power(family)
    if power == 0 and has_link(family, "Identity"):
        return SquaredLoss(y, **rows)
    if power is not None and has_link(family, "Log"):
        return LogLinkLoss(power, family, y, **rows)
    if type(family) is families.NegativeBinomial and has_link(family, "Log"):
        return NegativeBinomialLoss(family, y, **rows)
    return FamilyLoss(family, y, **rows)
