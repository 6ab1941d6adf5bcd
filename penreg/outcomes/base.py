"""What a kind of model must say about its response. The linear model says the least."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtri, softmax
from statsmodels.genmod.families import links

from penreg._typing import Array, DesignMatrix
from penreg.design.design import Design, Observations, Schema, finite_numbers, row_numbers
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.debias import Debiaser
from penreg.losses.base import Loss
from penreg.losses.squared import SquaredLoss
from penreg.penalties import Penalty
from penreg.tuning.sample import Calibration, Sample


class Outcome:
    """A subclass is a dataclass of the model's own settings, which a saved result keeps."""

    title: ClassVar[str]
    loss_class: ClassVar[type[Loss]]
    needs_all_rows: ClassVar[str] = "its loss is not known to be a sum over the rows"  # why, if it does
    has_intercept: ClassVar[bool] = True
    separates_imputations: ClassVar[bool] = False  # whether even a complete row is copied for each of them
    firth: bool | None = None

    def loss(self, observations: Observations) -> Loss:
        return self.loss_class(observations.y, **observations.loss_rows())

    def observe(self, design: Design, training: bool) -> Observations:
        """The checked numbers. In `training`, it may learn from them, as it does the labels of a response."""
        if (count := len(design.response)) != 1:
            raise ValueError(
                f"The response has {count} columns but this model takes one; put a sum in I(...)."
            )
        y = finite_numbers(design.response[0], design.response_label, design.rows)
        absorbed = {} if design.codes is None else {"absorb": design.codes}
        return Observations(design.X, y, row_numbers(design.extras, design.rows) | absorbed)

    def check(self, observations: Observations, response_label: str) -> None:
        """Raise if there is nothing to estimate."""

    def for_imputing(self, observations: Observations) -> tuple[Array, str]:
        """The columns (n, r) that stand for the response when a predictor is imputed, and their name.

        The normal scores are there for skewed responses, and for those with outliers. With an exposure,
        the predictors follow the log of the observed over the expected, which small counts shrink towards 0.
        """
        y, shift = observations.y, observations.shift
        if shift is not None and isinstance(self.link, links.Log) and y.min() >= 0 < y.max():
            expected, prior = y.sum() * softmax(shift), 2 * y[y > 0].min()
            return np.log((y + prior) / (expected + prior))[:, None], "the response"
        scores = ndtri(stats.rankdata(y) / (len(y) + 1))
        return np.column_stack([y, scores] if len(np.unique(y)) > 2 else [y]), "the response"

    def log_information(self, observations: Observations) -> Array | None:
        """How much each row's response says, by its weight, trials and exposure. None without those."""
        weights, shift = observations.loss_rows()["var_weights"], observations.shift
        parts = [] if weights is None else [np.log(np.maximum(weights, weights[weights > 0].min()))]
        parts += [shift] if shift is not None and isinstance(self.link, links.Log) else []
        return np.sum(parts, axis=0) if parts else None

    def check_penalty(self, penalty: Penalty) -> None:
        """Raise if this kind of model cannot have it."""

    def sample_of(self, *arguments: Any, **keywords: Any) -> Sample:
        return Sample(*arguments, **keywords)

    def coefficients(self, schema: Schema) -> Schema:
        return schema

    def index(self, schema: Schema) -> pd.MultiIndex | None:
        """The class and the column of each coefficient, if each class has its own."""
        return None

    def eta(self, X: DesignMatrix, params: Array) -> Array:
        return X @ params

    def without_level(self, changes: Array, coefficients: Array, p: int) -> Array:
        """Changes in some coefficients, less any part that an unpenalized fit settles by convention."""
        return changes

    def calibration(self) -> Calibration | None:
        """How the loss's nuisance parameter is settled, if it has one."""
        return None

    def held_out_loss(self, observations: Observations, fitted: Sample) -> Loss:
        return self.loss(observations)

    def debiaser(self, sample: Sample, cov_spec: CovarianceSpec, remedies_separation: bool) -> Debiaser:
        return Debiaser(sample, cov_spec, remedies_separation)

    def extras(self, sample: Sample, params: Array) -> dict[str, Array | float]:
        """What the results need beyond the coefficients, worked out while the rows are still there."""
        return {}

    def doubts(self, sample: Sample, coef: Array) -> list[str]:
        """Warnings about a fit that only this kind of model has."""
        return []

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the summary."""
        return []

    @property
    def link(self) -> links.Link:
        return self.loss_class.link

    @property
    def ratio(self) -> str | None:
        """What exp(coefficient) is called, if it means anything."""
        return None

    @property
    def has_jeffreys_term(self) -> bool:
        return False

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return expit(eta) if type(self.link) is links.Logit else self.link.inverse(eta)

    def mean_slope(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return (
                expit(eta) * expit(-eta) if type(self.link) is links.Logit else self.link.inverse_deriv(eta)
            )


@dataclass(eq=False)
class LinearOutcome(Outcome):
    title, loss_class = "Penalized least squares", SquaredLoss

    def for_imputing(self, observations: Observations) -> tuple[Array, str]:
        return observations.y[:, None], "the response"
