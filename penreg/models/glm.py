"""Penalized generalized linear models."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, xlogy
from statsmodels.genmod.families import Binomial, Poisson

from penreg._messages import flag, listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.labels import check_spelling
from penreg.design.observations import Observations, finite_numbers, row_numbers
from penreg.design.rows import Rows
from penreg.losses import families
from penreg.losses.base import Loss
from penreg.models.base import PenalizedModel
from penreg.models.linear import gaussian_loglike
from penreg.report.compare import ratio_name
from penreg.results.base import PenalizedResults


class PenalizedGLMResults(PenalizedResults):
    @property
    def resid_response(self) -> Array:
        """y - mu; in counts where the response is successes and failures."""
        return self.resid * self.model._data.arrays.get("trials", 1.0)

    @property
    def resid_working(self) -> Array:
        return self.resid / self.model._mean_slope(self.predict(which="linear"))

    @property
    def resid_pearson(self) -> Array:
        var_weights = self.model._loss(self.model._data).var_weights
        return self.resid * np.sqrt(var_weights / self.model.family.variance(self.fittedvalues))

    @property
    def resid_deviance(self) -> Array:
        loss = self.model._loss(self.model._data)
        halves = loss.row_loss(np.asarray(self.predict(which="linear")))[0]
        return np.sign(self.resid) * np.sqrt(2 * loss.var_weights * np.maximum(halves, 0.0))


class PenalizedGLM(PenalizedModel):
    __doc__ = f"""A penalized generalized linear model, with half the unit deviance as its loss.

    family : "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial",
        "tweedie", or a statsmodels family with its link.
    exposure : its log is added to the linear predictor; for the log link.
    firth : True adds Jeffreys' term to every fit, so that a finite estimate exists; for binomial, Poisson
        and negative binomial models. By default only `fit()` adds it, and only under separation. False
        never does.

    {PenalizedModel.__doc__}"""

    _results_class = PenalizedGLMResults
    _own_arguments = ("family", "exposure", "firth")
    _saved_settings = ("family", "outcomes", "firth")
    _title = "Penalized generalized linear model"

    def __init__(
        self, endog: Any, exog: Any = None, family: Any = "gaussian", *, exposure: Any = None,
        firth: bool | None = None, **options: Any,
    ) -> None:  # fmt: skip
        self.family = families.as_family(family)
        self.firth = None if firth is None else flag("firth", firth)
        if self.firth and not self._has_jeffreys_term:
            raise ValueError(
                "firth=True is for binomial models with a link such as the logit or probit, and for Poisson "
                "and negative binomial models with the log link. Under separation in another model, use a "
                "penalty that keeps shrinking, such as 'lasso'."
            )
        self.outcomes: list[Any] | None = None  # the two labels of a binary response; the second is the event
        if exposure is not None and not families.has_link(self.family, "Log"):
            raise ValueError("exposure applies only to the log link; use offset= instead.")
        super().__init__(endog, exog, exposure=exposure, **options)

    @property
    def _ratio(self) -> str | None:  # type: ignore[override]
        return ratio_name(self.family)

    @property
    def _has_jeffreys_term(self) -> bool:
        return families.has_jeffreys_term(self.family)

    def _binomial_response(
        self, response: list[pd.Series], rows: Rows, training: bool
    ) -> tuple[Array, Array | None]:
        what = self._response_label
        if len(response) == 2:
            counts = [finite_numbers(part, what, rows) for part in response]
            for each in counts:
                rows.require(each >= 0, each, what, "successes and failures must be 0 or more")
            trials = counts[0] + counts[1]
            return counts[0] / np.where(trials > 0, trials, 1.0), trials
        column = response[0]
        if columns.is_plain_number(column.dtype) and self.outcomes is None:
            return finite_numbers(column, what, rows), None
        if training:
            self.outcomes = [False, True] if columns.is_boolean(column) else columns.levels_of(column)
            check_spelling([each for each in self.outcomes if isinstance(each, str)], what)
            if len(self.outcomes) != 2:
                raise ValueError(
                    f"{what} must have two levels, but it has {len(self.outcomes)}: "
                    f"{listing(self.outcomes)}. Name the event, as in I(y == 'level') ~ ..."
                )
        return columns.codes_of(column, self.outcomes or [0, 1], what).astype(float), None

    def _observe(
        self, X: Any, response: list[pd.Series], extras: dict[str, pd.Series], rows: Rows, training: bool
    ) -> Observations:
        if isinstance(self.family, Binomial) and len(response) <= 2:
            y, trials = self._binomial_response(response, rows, training)
            observations = Observations(
                X, y, row_numbers(extras, rows) | ({} if trials is None else {"trials": trials})
            )
        else:
            observations = super()._observe(X, response, extras, rows, training)
        valid, wanted = families.response_range(self.family, observations.y)
        rows.require(valid, observations.y, self._response_label, wanted)
        return observations

    def _check_response(self, observations: Observations) -> None:
        y = observations.y
        if isinstance(self.family, Binomial) and y.min() == y.max() and y[0] in (0, 1):
            raise ValueError(f"{self._response_label} has only one class; a binomial model needs both.")
        if not y.any() and families.variance_power(self.family) != 0:
            raise ValueError(f"{self._response_label} is 0 in every row, so its mean has no finite estimate.")

    def _loss(self, observations: Observations) -> Loss:
        return families.loss_of(self.family, observations.y, observations.loss_rows())

    def _mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return expit(eta) if families.has_link(self.family, "Logit") else self.family.link.inverse(eta)

    def _mean_slope(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return (
                expit(eta) * expit(-eta)
                if families.has_link(self.family, "Logit")
                else self.family.link.inverse_deriv(eta)
            )

    def _facts(self) -> list[tuple[str, str]]:
        family = self.family
        shape = [
            f"{name} {getattr(family, name):g}" for name in ("alpha", "var_power") if hasattr(family, name)
        ]
        facts = [
            (
                "Family",
                ", ".join([type(family).__name__, *shape, f"{type(family.link).__name__.lower()} link"]),
            )
        ]
        return facts + (
            [("Event", f"{self.outcomes[1]} (against {self.outcomes[0]})")] if self.outcomes else []
        )

    def _dispersion(self, params: Any) -> float:
        loss = self._sample.loss
        if loss.quadratic or not loss.estimates_dispersion:
            return super()._dispersion(params)
        return loss.pearson(self._eta(params), int(np.count_nonzero(params)))

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without the penalty. As in statsmodels, an unknown dispersion is estimated at
        `params`, and `score` and `hessian` hold it fixed there."""
        loss, eta = self._sample.loss, self._eta(params)
        if loss.quadratic:
            return gaussian_loglike(loss, eta)
        y, half_deviance = loss.y, loss.total * loss.evaluate(eta)[0]
        if isinstance(self.family, Binomial):
            n = self._data.arrays["trials"][self._sample.rows] if "trials" in self._data.arrays else 1.0
            ways = gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n - n * y + 1)
            return float(
                loss.total * loss.weights @ (ways / n + xlogy(y, y) + xlogy(1 - y, 1 - y)) - half_deviance
            )
        if isinstance(self.family, Poisson):
            return float(loss.total * loss.weights @ (xlogy(y, y) - y - gammaln(y + 1)) - half_deviance)
        with np.errstate(all="ignore"):
            mean = self._mean(loss.with_offset(eta))
            return float(self.family.loglike(y, mean, loss.var_weights, loss.freq, self._dispersion(params)))
