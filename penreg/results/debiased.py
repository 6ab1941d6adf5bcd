"""`results.debiased()`: intervals and p-values that hold after selection."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from statsmodels.stats.contrast import WaldTestResults

from penreg._messages import choose, number
from penreg._typing import Array, Labelled
from penreg.design.penalty_spec import columns_named
from penreg.fitting import error_notices, notices
from penreg.fitting.data import ModelData
from penreg.fitting.values import FitValues
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.debias import debias
from penreg.report.estimates import Estimates
from penreg.report.reportable import Tested, term_tests
from penreg.results.neighbours import Names


class Debiased(Tested):
    """`params`, `bse`, `tvalues`, `pvalues` and `df` for the coefficients in `names`, dropped ones too."""

    def __init__(
        self, fit: Estimates, values: FitValues, numbers: Array,
        tests: dict[Hashable, tuple[float, int, float]], how: str, notes: list[str],
    ) -> None:  # fmt: skip
        covariance = "HC2" if values.cov_type in ("sandwich", "HC0", "HC1") else values.cov_label
        self._fit = replace(
            fit, title=f"{fit.title}: debiased estimates", statistic="t", notes=notes,
            facts=[*fit.facts, ("Method", how), ("Covariance", covariance)],
            footer={"Observations": fit.footer["Observations"]},
            caveat="Debiased: the intervals and p-values allow for the selection; adjusted p-values are "
            "Benjamini-Hochberg's.",
        )  # fmt: skip
        self._numbers, self._tests = numbers, tests
        self.names, self.notes, self.nobs = fit.frame["term"].tolist(), tuple(notes), values.nobs
        self.model = Names(dict(fit.facts)["Response"], self.names)

    @property
    def params(self) -> Labelled:
        return self._fit.labelled(self._numbers[0])

    @property
    def bse(self) -> Labelled:
        return self._fit.labelled(self._numbers[1])

    @property
    def df(self) -> Labelled:
        """The degrees of freedom of each coefficient's t distribution."""
        return self._fit.labelled(self._numbers[2])

    def _tested(self) -> tuple[Array, Array, Array]:
        return self._numbers[0], self._numbers[1], np.minimum(self._numbers[2], 1e12)

    def _labelled(self, values: Array) -> Labelled:
        return self._fit.labelled(values)

    def adjusted_pvalues(self, method: str = "bh") -> Labelled:
        """Adjusted over the coefficients here, the intercept aside.

        "bh" (Benjamini and Hochberg) holds the false discovery rate; "holm", the chance of any false one.
        """
        from statsmodels.stats.multitest import multipletests  # slow to import

        name = {"bh": "fdr_bh", "holm": "holm"}[choose("method", method, ("bh", "holm"))]
        raw = np.asarray(self.pvalues)
        tested, adjusted = ~np.isnan(self._fit.sd) & ~np.isnan(raw), np.full(len(raw), np.nan)
        if tested.any():
            adjusted[tested] = multipletests(raw[tested], method=name)[1]
        return self._fit.labelled(adjusted)

    def select(self, level: float = 0.05, method: str = "bh") -> list[Hashable]:
        """The names whose adjusted p-value is at most `level`: with "bh", the false discovery rate."""
        significant = np.asarray(self.adjusted_pvalues(method)) <= number("level", level, 0, 1)
        return [self.names[j] for j in np.flatnonzero(significant)]

    def wald_test_terms(self) -> WaldTestResults:
        """One F test for each term (or group), that all its coefficients here are 0."""
        return term_tests(
            {name: test[:2] for name, test in self._tests.items()}, [test[2] for test in self._tests.values()]
        )

    def _estimates(self, alpha: float) -> Estimates:
        frame = self._tidy(self.names, alpha)
        frame["adjusted_p_value"], frame["selected"] = (
            np.asarray(self.adjusted_pvalues()),
            ~self._fit.frame["dropped"],
        )
        return replace(self._fit, frame=frame)


def debiased_of(
    data: ModelData, values: FitValues, fit: Estimates, cov_spec: CovarianceSpec, remedies_separation: bool,
    terms: object,
) -> Debiased:  # fmt: skip
    wanted = np.full(len(data.schema.names), terms is None)
    for columns in [] if terms is None else columns_named(data.schema, terms, "terms"):
        wanted[columns] = True
    if not wanted.any():
        raise ValueError("terms is empty; name at least one term, or leave it out for all.")
    sample = data.fitted_sample if cov_spec.by_trial else data.sample
    findings = debias(sample, data.tested_terms(), wanted, cov_spec, remedies_separation)
    notes = notices.announce(error_notices.about_debiasing(data, cov_spec, wanted, findings))
    return Debiased(
        fit.of_terms(wanted), values, findings.numbers[:, wanted], findings.tests, findings.how, notes
    )
