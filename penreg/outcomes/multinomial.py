"""A response of several classes, with no order."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from penreg._messages import listing
from penreg._typing import Array, DesignMatrix
from penreg.design.design import Observations, Schema
from penreg.inference.class_debias import ClassDebiaser
from penreg.inference.covariance import CovarianceSpec
from penreg.losses.multinomial import MultinomialLoss
from penreg.objective.matrix import Matrix
from penreg.outcomes.classes import ClassOutcome, Effects
from penreg.penalties import Penalty
from penreg.tuning.class_sample import ClassSample
from penreg.tuning.sample import Sample


@dataclass(eq=False)
class MultinomialOutcome(ClassOutcome):
    """Its K p coefficients are those of the first class, then those of the second, and so on."""

    grouped: bool
    classes: list[object] = field(default_factory=list)

    title, loss_class = "Penalized multinomial regression", MultinomialLoss
    needs_all_rows = "its solver works on each row's several linear predictors"
    ratio = "exp(coef)"  # only a contrast gives a relative risk ratio

    def loss(self, observations: Observations) -> MultinomialLoss:
        return MultinomialLoss(len(self.classes), observations.y, **observations.loss_rows())

    def sample_of(self, *arguments: Any, **keywords: Any) -> ClassSample:
        sample = ClassSample(*arguments, **keywords)
        sample.grouped = self.grouped
        return sample

    def debiaser(self, sample: Sample, cov_spec: CovarianceSpec, remedies_separation: bool) -> ClassDebiaser:
        return ClassDebiaser(sample, cov_spec, remedies_separation)

    def check(self, observations: Observations, response_label: str) -> None:
        super().check(observations, response_label)
        loss = self.loss(observations)
        counts = np.bincount(loss.y.astype(int), np.maximum(loss.freq, 1.0))
        if lone := [label for label, count in zip(self.classes, counts) if count <= 1]:
            raise ValueError(
                f"{response_label} has only one row of the class {listing(lone)}, from which its "
                "coefficients cannot be estimated. Merge it with another class, or drop that row."
            )

    def check_penalty(self, penalty: Penalty) -> None:
        needs = penalty._candidates()[0]._needs()
        if needs.lam_is_critical_value:
            raise ValueError(
                "TCS corrects the z values of an ordinary fit, which in a multinomial model depend on the "
                "reference class. Use another penalty, such as 'scad'."
            )
        if self.grouped and not needs.has_group_form:
            raise ValueError(
                f"{penalty!r} has no group form. Use grouped=False, or 'scad', 'mcp' or 'lasso'."
            )

    def index(self, schema: Schema) -> pd.MultiIndex:
        levels = [pd.Index(each, tupleize_cols=False) for each in (self.classes, schema.names)]
        return pd.MultiIndex.from_product(levels, names=["class", "term"])

    def coefficients(self, schema: Schema) -> Schema:
        names: list[Any] = [f"{label}:{name}" for label in self.classes for name in schema.names]
        count = len(self.classes)
        return ClassSchema(
            schema.response, names, np.tile(schema.intercept, count), schema.labelled, count=count
        )

    def eta(self, X: DesignMatrix, params: Array) -> Array:
        return Matrix(X).times(params.reshape(len(self.classes), -1))

    def without_level(self, changes: Array, coefficients: Array, p: int) -> Array:
        """An unpenalized fit makes a column's coefficients sum to 0, if every class has one."""
        column_of, count, changes = coefficients % p, len(self.classes), changes.copy()
        for column in np.flatnonzero(np.bincount(column_of) == count):
            changes[:, column_of == column] -= changes[:, column_of == column].mean(axis=1, keepdims=True)
        return changes

    def effects(self, parameters: Array, p: int) -> Effects:
        return Effects(parameters % p, np.eye(len(self.classes))[parameters // p])

    def probabilities(self, etas: Array) -> Array:
        return special.softmax(etas, axis=1)

    def probability_slopes(self, etas: Array) -> Array:
        shares = self.probabilities(etas)
        return shares[:, :, None] * (np.eye(len(self.classes)) - shares[:, None, :])

    def facts(self) -> list[tuple[str, str]]:
        return [("Classes", f"{len(self.classes)}, selected {'together' if self.grouped else 'one by one'}")]


@dataclass(eq=False)
class ClassSchema(Schema):
    count: int = 1

    @property
    def is_intercept(self) -> Array:
        return (self.intercept != 0) & (np.count_nonzero(self.intercept) == self.count)
