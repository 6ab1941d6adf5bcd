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
    """Estimates, intervals and p-values that allow for the selection.

    The results' ``debiased`` method returns it. Every coefficient has an estimate here, whether
    or not the penalty dropped it; one that the data cannot estimate is NaN. Tests and intervals
    use the t distribution, with the degrees of freedom `df`.

    Read it with `summary` or `plot`, or take `params`, `bse`, `pvalues` and `conf_int`. For many
    tests at once, use `adjusted_pvalues` and `select`. `wald_test_terms` tests whole factors.

    Attributes
    ----------
    names : list
        The names of the coefficients that were estimated.
    nobs : float
        The number of observations.
    notes : tuple of str
        The warnings and remarks about the estimates, which the summary also prints.

    Examples
    --------
    >>> import penreg
    >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
    >>> print(res.debiased(["lcavol", "age", "svi"]).summary())
    Penalized least squares: debiased estimates
    =======================================================================
    Response:      lpsa  Method:      fit of all columns
    Observations:  97    Covariance:  HC2
    -----------------------------------------------------------------------
               coef   std err        t    P>|t|   adj. p   [0.025    0.975]
    -----------------------------------------------------------------------
    lcavol    0.587     0.082    7.173   <0.001   <0.001    0.420     0.754
    age      -0.020     0.010   -1.963    0.060    0.060   -0.040   0.00091
    svi       0.766     0.224    3.414    0.002    0.003    0.303     1.229
    =======================================================================
    Debiased: the intervals and p-values allow for the selection; adjusted p-values are Benjamini-
      Hochberg's.
    """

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
        """The debiased estimates, on the data's own scale."""
        return self._fit.labelled(self._numbers[0])

    @property
    def bse(self) -> Labelled:
        """The standard errors of the debiased estimates."""
        return self._fit.labelled(self._numbers[1])

    @property
    def df(self) -> Labelled:
        """The degrees of freedom of each coefficient's t distribution, by Satterthwaite's method."""
        return self._fit.labelled(self._numbers[2])

    def _tested(self) -> tuple[Array, Array, Array]:
        return self._numbers[0], self._numbers[1], np.minimum(self._numbers[2], 1e12)

    def _labelled(self, values: Array) -> Labelled:
        return self._fit.labelled(values)

    def adjusted_pvalues(self, method: str = "bh") -> Labelled:
        """Adjust the p-values for testing all the coefficients here at once.

        Parameters
        ----------
        method : {"bh", "holm"}, default "bh"
            "bh" (Benjamini and Hochberg) controls the false discovery rate, the expected share of
            false findings. "holm" controls the chance of any false finding.

        Returns
        -------
        Series or ndarray
            A p-value for each coefficient. The intercept is not counted as a test, and has NaN.
        """
        from statsmodels.stats.multitest import multipletests  # slow to import

        name = {"bh": "fdr_bh", "holm": "holm"}[choose("method", method, ("bh", "holm"))]
        raw = np.asarray(self.pvalues)
        tested, adjusted = ~np.isnan(self._fit.sd) & ~np.isnan(raw), np.full(len(raw), np.nan)
        if tested.any():
            adjusted[tested] = multipletests(raw[tested], method=name)[1]
        return self._fit.labelled(adjusted)

    def select(self, level: float = 0.05, method: str = "bh") -> list[Hashable]:
        """List the coefficients that are significant after adjusting for multiple tests.

        Parameters
        ----------
        level : float, default 0.05
            The largest adjusted p-value to accept.
        method : {"bh", "holm"}, default "bh"
            With "bh" (Benjamini and Hochberg), `level` is the false discovery rate. With "holm" it
            is the chance of any false finding.

        Returns
        -------
        list
            The names of those coefficients, without the intercept.
        """
        significant = np.asarray(self.adjusted_pvalues(method)) <= number("level", level, 0, 1)
        return [self.names[j] for j in np.flatnonzero(significant)]

    def wald_test_terms(self) -> WaldTestResults:
        """Test, for each term or penalty group, that all its coefficients here are 0.

        These F tests allow for the selection, and cover dropped terms too.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term.
        """
        return term_tests(
            {name: test[:2] for name, test in self._tests.items()}, [test[2] for test in self._tests.values()]
        )

    def _estimates(self, alpha: float) -> Estimates:
        frame = self._tidy(self.names, alpha)
        frame["adjusted_p_value"] = np.asarray(self.adjusted_pvalues())
        frame["selected"] = ~self._fit.frame["dropped"]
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
