"""A fit as a rule that predicts, and what it says of some rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from penreg._typing import Array, DesignMatrix
from penreg.absorption.other_rows import is_estimable, summed
from penreg.imputation.best_guess import BestGuess
from penreg.losses.base import Loss
from penreg.losses.cox import Baseline, CoxLoss
from penreg.losses.cumulative import LINKS
from penreg.losses.multinomial import MultinomialLoss
from penreg.losses.ordinal import OrdinalLoss
from penreg.losses.profiled import ProfiledLoss
from penreg.objective.matrix import Matrix


class Forecast(NamedTuple):
    """The last axis is the rows'. A row that the fit cannot predict has NaN for its eta."""

    eta: Array  # without the offset; a multinomial model has one for each class
    expected: Array  # the mean, each class's probability, or the risk of an event by the horizon
    losses: Array  # under the fit's own nuisance parameters; zeros in a Cox model

    def take(self, rows: Array) -> "Forecast":
        return Forecast(*(each[..., rows] for each in self))

    @property
    def is_known(self) -> Array:
        return ~np.isnan(np.atleast_2d(self.eta)[0])


@dataclass(frozen=True, eq=False)
class Predictor:
    params: Array
    nuisance: Array | None = None
    baseline: Baseline | None = None
    horizon: float | None = None
    effects: tuple[list[Array], list[Array]] | None = None  # absorbed ones by code, and their ambiguity
    best_guess: BestGuess | None = None
    seen: Array | None = None  # the classes, or the strata, that it was fitted to, if that may not be all

    def forecast(self, X: DesignMatrix, loss: Loss, codes: Array | None = None) -> Forecast:
        """For the rows of `loss`, of whose response it takes no notice but in `losses`."""
        columns = Matrix(X if self.best_guess is None else self.best_guess.filled(X))
        eta = columns.times(
            self.params.reshape(-1, columns.p) if isinstance(loss, MultinomialLoss) else self.params
        )
        if self.effects is not None and codes is not None:
            eta += np.where(is_estimable(self.effects[1], codes), summed(self.effects[0], codes), np.nan)
        with np.errstate(all="ignore"):
            expected, losses = self._expected_and_losses(loss.with_offset(eta), loss)
        labels = loss.strata if isinstance(loss, CoxLoss) else loss.y
        if self.seen is not None and labels is not None:
            eta = np.where(np.isin(labels, self.seen), eta, np.nan)
        return Forecast(eta, expected, losses)

    def _expected_and_losses(self, eta: Array, loss: Loss) -> tuple[Array, Array]:
        if isinstance(loss, CoxLoss):
            return self._risks(eta, loss), np.zeros(len(eta))
        if isinstance(loss, MultinomialLoss):
            if self.seen is not None:
                eta = np.where(np.isin(np.arange(len(eta)), self.seen)[:, None], eta, -np.inf)
            return special.softmax(eta, axis=0), loss.row_loss(eta)[0]
        if isinstance(loss, OrdinalLoss):
            return self._grades(eta, loss)
        mean = special.expit(eta) if type(loss.link) is links.Logit else loss.link.inverse(eta)
        if isinstance(loss, ProfiledLoss) and self.nuisance is not None:
            return mean, loss.losses_under(self.nuisance, eta)
        return mean, loss.row_loss(eta)[0]

    def _risks(self, eta: Array, loss: CoxLoss) -> Array:
        if self.baseline is None or self.horizon is None:
            return np.full(len(eta), np.nan)
        strata, own = np.unique(
            np.zeros(len(eta)) if loss.strata is None else loss.strata, return_inverse=True
        )
        at_horizon = [self.baseline.log_hazard_at(stratum, np.array([self.horizon]))[0] for stratum in strata]
        return -np.expm1(-np.exp(np.array(at_horizon)[own] + eta))

    def _grades(self, eta: Array, loss: OrdinalLoss) -> tuple[Array, Array]:
        assert self.nuisance is not None
        seen = np.arange(len(self.nuisance) + 1) if self.seen is None else self.seen.astype(int)
        ends = np.concatenate([[-np.inf], self.nuisance, [np.inf]])[:, None] - eta
        logs = np.full((max(seen[-1] + 1, loss.n_grades), len(eta)), -np.inf)
        logs[seen] = np.nan_to_num(LINKS[loss.link_name].log_probability(ends[1:], ends[:-1]), nan=-np.inf)
        return np.exp(logs), -logs[loss.y.astype(int), np.arange(len(eta))]
