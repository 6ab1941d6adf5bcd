"""A fitted model of classes or grades as a function of its parameters, for the delta method."""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.fitting.values import FitValues
from penreg.inference.covariance import Covariance
from penreg.outcomes.classes import ClassOutcome


class ClassModel(NamedTuple):
    """Parameter c multiplies the column place_of[c] of `with_ones`, and enters the etas by patterns[c]."""

    outcome: ClassOutcome
    columns: Array  # those of the design matrix that the fit uses
    place_of: Array
    patterns: Array
    values: Array
    has_error: Array  # which parameters `covariance` is of
    covariance: Covariance

    def with_ones(self, X: Array) -> Array:
        return np.column_stack([X, np.ones(len(X))])

    def slopes(self, values: Array) -> Array:
        """Of each eta in each column of `with_ones`: (columns + 1, m)."""
        slopes = np.zeros((len(self.columns) + 1, self.patterns.shape[1]))
        np.add.at(slopes, self.place_of, values[:, None] * self.patterns)
        return slopes

    def etas(self, X: Array, shift: Array | float, values: Array) -> Array:
        """For the rows X (n, columns). Only an ordinal model has a `shift`, which lowers every eta."""
        return self.with_ones(X) @ self.slopes(values) - np.reshape(shift, (-1, 1))

    def errors(self, X: Array, shift: Array | float) -> Array:
        """The standard errors of the probabilities: (n, K)."""
        slopes = self.outcome.probability_slopes(self.etas(X, shift, self.values))
        rows, patterns = self.with_ones(X)[:, self.place_of[self.has_error]], self.patterns[self.has_error]
        variances = [self.covariance.of_rows(rows * (each @ patterns.T)) for each in slopes.swapaxes(0, 1)]
        return np.sqrt(np.maximum(np.column_stack(variances), 0.0))


def class_model_of(data: ModelData, fit: FitValues) -> ClassModel:
    outcome, p = data.outcome, len(data.schema.names)
    assert isinstance(outcome, ClassOutcome)
    values, covariance = fit.params, fit.covariance
    if fit.nuisance is not None:
        values, covariance = np.append(values, fit.nuisance.estimates), fit.nuisance.covariance
    parameters = np.union1d(np.flatnonzero(values), covariance.columns)
    column_of, patterns = outcome.effects(parameters, p)
    columns = np.unique(column_of[column_of < p])
    return ClassModel(
        outcome, columns, np.searchsorted(columns, column_of), patterns, values[parameters],
        np.isin(parameters, covariance.columns), covariance,
    )  # fmt: skip
