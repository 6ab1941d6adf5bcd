"""What may be known of a loss without its rows: its traits, its totals, and its deviance."""

import numpy as np

from penreg._typing import Array


class Likelihood:
    """Turns a mean loss into a deviance or a log-likelihood. Solvers and criteria see no more of a loss."""

    quadratic = False
    convex = True
    has_row_terms = True  # it is a sum over rows, unlike a partial likelihood
    estimates_dispersion = False
    shifts_with_eta = False  # adding a constant to both y and eta changes nothing
    can_separate = True  # it may keep falling forever along some direction
    has_exact_hessian = True
    has_walls = False  # it is far steeper across some directions than along the others
    has_jeffreys = False
    scale: float | None = None  # the fixed scale of a robust loss

    nobs: float  # the sum of the frequency weights
    total: float  # the sum of all the weights
    weight_scale: float  # the mean variance weight, which is divided out so that its units change no choice

    @property
    def knows_dispersion(self) -> bool:
        return not (self.estimates_dispersion or self.shifts_with_eta)

    @property
    def has_events(self) -> bool:
        """Whether the outcome is all or nothing."""
        return self.event_count() is not None

    def event_count(self) -> float | None:
        """How much such an outcome tells: the number of events or, if it is binary, of the rarer class."""
        return None

    def per_residual_df(self, amount: float, n_params: float) -> float:
        return float(amount / (self.nobs - n_params)) if self.nobs > n_params else np.nan

    def deviance(self, value: Array) -> Array:
        return 2 * self.total * np.maximum(value, 0.0)

    def misfit(self, value: Array) -> Array:
        """Minus twice the log-likelihood up to a constant, with an unknown dispersion profiled out."""
        deviance = self.deviance(value)
        if self.estimates_dispersion:
            return self.nobs * np.log(np.maximum(deviance, 1e-300) / self.nobs)
        return deviance / self.weight_scale

    def likelihood_scale(self, value: float) -> float:
        """The dispersion that turns the loss into minus a log-likelihood: its maximum likelihood estimate."""
        if self.estimates_dispersion:
            return float(self.deviance(np.asarray(value))) / self.nobs
        return self.weight_scale

    def information_count(self) -> float:
        """The n of BIC."""
        return self.nobs
