"""`debiased()` in a multinomial model. Its coefficients sum to 0 over the classes."""

from collections.abc import Hashable

import numpy as np

from penreg._typing import Array
from penreg.inference.class_fit import ClassFit
from penreg.inference.class_pairs import ClassPairs
from penreg.inference.debias import ALWAYS_KEPT, EVENTS_PER_COLUMN, Debiaser, Method
from penreg.inference.findings import Findings
from penreg.tuning.class_sample import ClassSample


class ClassDebiaser(Debiaser):
    sample: ClassSample

    def _can_keep_all_columns(self) -> bool:
        """By the rule of a logistic model, for the rarest class."""
        loss, problem = self.sample.raw_loss, self.sample.problem
        room = np.bincount(loss.classes(), loss.freq).min() / EVENTS_PER_COLUMN
        return problem.n_predictors <= loss.etas_per_row * max(room, ALWAYS_KEPT) and problem.has_ordinary_fit

    def findings(self, terms: dict[Hashable, Array], wanted: Array, method: Method | None) -> Findings:
        if method is not None:
            raise ValueError(
                "A multinomial model is debiased only by method='auto'. For another method, fit penreg.logit "
                "to the rows of two classes: its coefficients are the contrast between them."
            )
        terms = {name: columns for name, columns in terms.items() if wanted[columns].any()}
        kind = ClassFit if self._can_keep_all_columns() else ClassPairs
        findings = kind(self.sample, self.cov_spec).findings(terms, wanted)
        findings.link(self.cov_spec.dependence, self.sample)
        return findings
