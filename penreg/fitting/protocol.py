"""A data object as statsmodels, and the packages that read its models, expect to see it."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModel

from penreg._messages import choose
from penreg._typing import Array, Frame, Labelled
from penreg.design.new_data import any_rows
from penreg.fitting.data import ModelData
from penreg.penalties.base import Penalty, as_penalty
from penreg.storage.kinds import storage_of

M = TypeVar("M", bound="DataModel")


class Data(PandasData):
    """`model.data`, without the checks and copies that the design has made needless."""

    def __init__(self, data: ModelData) -> None:
        self._data, self._cache = data, {"row_labels": data.rows.labels}
        self.xnames, self.ynames = list(data.schema.names), data.schema.response
        if data.coefficients is not data.schema:
            self.param_names = data.coefficients.names
        constants = np.flatnonzero(data.schema.intercept)
        self.k_constant = int(len(constants) > 0 or bool(data.schema.absorbed))
        self.const_idx = int(constants[0]) if len(constants) == 1 else None

    endog = orig_endog = property(lambda self: self._data.stored and self._data.stored.y)
    exog = orig_exog = property(lambda self: self._data.stored and storage_of(self._data.stored.X).standard())

    @property
    def frame(self) -> pd.DataFrame:
        """The rows in use, with text factors as categoricals, which is how marginaleffects wants them."""
        frame, kept, recipe = self._data.rows.frame, self._data.rows.kept, self._data.schema.recipe
        if recipe is None or frame is None:
            raise AttributeError(
                "Only a formula model that has not been saved or stripped has its data frame."
            )
        frame = frame if kept is None else frame.iloc[kept]
        factors = [each for each in recipe.factors.values() if each.levels is not None]
        names = {name for each in factors for name in each.variables if name in frame}
        frame = frame.copy(deep=False)
        for name in [name for name in names if frame[name].dtype.kind in "OU"]:
            frame[name] = frame[name].astype("category").cat.remove_unused_categories()
        return frame

    def wrap_output(self, obj: Array, how: str = "columns", names: list[str] | None = None) -> Labelled:
        if not self._data.schema.labelled:
            return obj
        if how == "rows":
            return pd.Series(obj, index=self.row_labels)
        return super().wrap_output(obj, how, names)


class DataModel(LikelihoodModel):
    """The part of a model that does no fitting, and all of it that results know."""

    _data: ModelData
    data: Data
    endog = property(lambda self: self.data.endog, doc="The response in the rows that are used.")
    exog = property(lambda self: self.data.exog, doc="The design matrix of the rows that are used.")

    @property
    def penalty(self) -> Penalty:
        """The model's `penreg.Penalty`. Assign a name or an object to change it for later fits."""
        return self._data.penalty

    @penalty.setter
    def penalty(self, penalty: str | Penalty) -> None:
        self._data.penalty = as_penalty(penalty)

    def _checked(self, params: ArrayLike) -> Array:
        values, p = np.asarray(params, dtype=float), len(self._data.coefficients.names)
        if values.shape != (p,):
            raise ValueError(f"params must hold {p} numbers, not the shape {values.shape}.")
        return values

    def _to_log_likelihood(self, params: Array) -> float:
        X, loss = self._data.sample.net
        return -loss.total / loss.dispersion_at(
            self._data.outcome.eta(X, params), int(np.count_nonzero(params))
        )

    def loglike(self, params: ArrayLike) -> float:
        """Evaluate the log-likelihood, without the penalty.

        In a Cox model it is the partial log-likelihood, and in a robust model minus the sum of
        ``rho(r / s)``. An unknown dispersion is estimated at `params`, as in statsmodels, and so are
        an ordinal model's thresholds and a negative binomial model's alpha. A multinomial model
        takes a column of `params` for each class; its `score` and `hessian` go class by class.

        Parameters
        ----------
        params : array_like of shape (p,)
            A coefficient for each column, on the data's own scale.

        Returns
        -------
        float
            The log-likelihood of the model's rows.
        """
        return self._data.log_likelihood(self._checked(params))

    def score(self, params: ArrayLike) -> Array:
        """Evaluate the gradient of `loglike`.

        A GLM's unknown dispersion is held fixed at its estimate for `params`.

        Parameters
        ----------
        params : array_like of shape (p,)
            A coefficient for each column, on the data's own scale.

        Returns
        -------
        ndarray of shape (p,)
            The gradient, without the penalty.
        """
        (X, loss), params = self._data.sample.net, self._checked(params)
        gradient = X.T @ loss.evaluate(self._data.outcome.eta(X, params))[1].T
        return gradient.ravel("F") * self._to_log_likelihood(params)

    def hessian(self, params: ArrayLike) -> Array:
        """Evaluate the matrix of second derivatives of `loglike`.

        A GLM's unknown dispersion is held fixed at its estimate for `params`.

        Parameters
        ----------
        params : array_like of shape (p,)
            A coefficient for each column, on the data's own scale.

        Returns
        -------
        ndarray of shape (p, p)
            The Hessian, without the penalty.
        """
        params = self._checked(params)
        return self._data.sample.unscaled.hessian(params, "true") * self._to_log_likelihood(params)

    def predict(
        self, params: ArrayLike, exog: Frame = None, offset: ArrayLike | None = None, which: str = "mean"
    ) -> Array:
        """Predict with any coefficients. The results' ``predict`` is the one for everyday use.

        Parameters
        ----------
        params : array_like of shape (p,)
            A coefficient for each column. A Series with the model's names is matched by them.
        exog : array_like or data frame, optional
            A design matrix, or data for the formula. A frame's columns are matched by name. The
            default is the model's own rows, with their own offset. A model with ``absorb`` takes
            no others, and adds the effects that fit best beside `params`.
        offset : array_like, optional
            Added to the linear predictor of the rows in `exog`. They need it if the model has an
            offset or an exposure; include the log of the exposure.
        which : {"mean", "linear"}, default "mean"
            The mean (in a Cox model, the hazard ratio), or the linear predictor.

        Returns
        -------
        ndarray
            A prediction for each row.
        """
        data, names = self._data, self._data.schema.names
        if isinstance(params, pd.Series) and len(params) == len(names) and set(params.index) == set(names):
            params = params.loc[names]
        if data.schema.absorbed and exog is not None:
            raise ValueError("Other rows need the estimated absorbed effects too; use the results' predict.")
        X, shift = (
            (data.observations.X, data.observations.shift)
            if exog is None
            else (any_rows(data.schema, exog), offset)
        )
        if shift is None and data.schema.sources.keys() & {"offset", "exposure"}:
            raise ValueError(
                "The model has an offset or an exposure; pass offset= (with the log of any exposure)."
            )
        eta = X @ np.asarray(params, dtype=float) + (0.0 if shift is None else np.asarray(shift, dtype=float))
        if data.schema.absorbed:
            eta += data.own_effects(np.asarray(params, dtype=float))
        return data.outcome.mean(eta) if choose("which", which, ("mean", "linear")) == "mean" else eta


def attached(model: M, data: ModelData) -> M:
    """The model with this data object, and with its settings, such as `family`, as attributes."""
    model._data, model.data = data, Data(data)
    model.__dict__.update(vars(data.outcome), k_constant=model.data.k_constant, _init_keys=[], _data_attr=[])
    if data.schema.formula is not None:
        model.formula = data.schema.formula
    return model
