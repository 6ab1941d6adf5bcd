"""Standard errors and Wald tests of a fit, which take its selection as given."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from patsy import DesignInfo, PatsyError
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from penreg._messages import listing, unknown, warn
from penreg._typing import Array, Labelled
from penreg.fitting.data import ModelData
from penreg.fitting.protocol import DataModel
from penreg.fitting.values import FitValues
from penreg.inference.covariance import wald_statistic
from penreg.report.reportable import Tested, term_tests


class Hypotheses(Tested, LikelihoodModelResults):
    """Works from the covariance of the selected coefficients alone, never from a (p, p) matrix."""

    model: DataModel
    _data: ModelData
    _values: FitValues

    def _labelled(self, values: Array, how: str = "columns") -> Labelled:
        return self.model.data.wrap_output(values, how)

    @property
    def params(self) -> Labelled:
        """The coefficients on the data's own scale; exactly 0 for a dropped one."""
        return self._labelled(self._values.params)

    @property
    def bse(self) -> Labelled:
        """The standard errors; NaN for a dropped coefficient."""
        errors, covariance = np.full(len(self._values.params), np.nan), self._values.covariance
        errors[covariance.columns] = np.sqrt(np.maximum(covariance.variances(), 0.0))
        return self._labelled(errors)

    def _tested(self) -> tuple[Array, Array, float | None]:
        return self._values.params, np.asarray(self.bse), self.df_resid if self.use_t else None

    def cov_params(
        self, r_matrix: ArrayLike | None = None, column: int | list[int] | Array | None = None,
        scale: None = None, cov_p: Array | None = None, other: ArrayLike | None = None,
    ) -> Labelled:  # fmt: skip
        """The covariance, with zeros in the rows and columns of dropped coefficients."""
        if scale is not None:
            raise ValueError(
                "Set the dispersion when fitting: cov_type='nonrobust', cov_kwds={'scale': ...}."
            )
        if cov_p is not None:
            return super().cov_params(r_matrix, column, None, cov_p, other)
        covariance, p = self._values.covariance, len(self._values.params)
        if column is not None:
            picks = (np.atleast_1d(np.arange(p)[column])[:, None] == covariance.columns).astype(float)
            block = covariance.between(picks, picks)
            return block if np.ndim(column) else block[0, 0]
        if r_matrix is not None:
            left, right = np.asarray(r_matrix), np.asarray(r_matrix if other is None else other)
            return covariance.between(left[..., covariance.columns], right[..., covariance.columns])
        full = np.zeros((p, p))
        full[np.ix_(covariance.columns, covariance.columns)] = covariance.matrix()
        return self._labelled(full, "cov")

    def _constraints(self, r_matrix: Any) -> tuple[tuple[Array, Array], Array]:
        """(R, q), and which rows of R involve a dropped coefficient."""
        names = [str(name) for name in self._data.schema.names]
        try:
            parsed = DesignInfo(names).linear_constraint(r_matrix)
        except PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error.message}. The names are {listing(names)}."
            ) from None
        involved = (parsed.coefs != 0) & self._values.dropped
        if involved.any():
            dropped = listing(names[j] for j in np.flatnonzero(involved.any(axis=0)))
            warn(f"{dropped} was dropped and has no standard error, so the test gives NaN. Use debiased().")
        return (parsed.coefs, parsed.constants[:, 0]), involved.any(axis=1)

    def t_test(self, r_matrix: Any, cov_p: Array | None = None, use_t: bool | None = None) -> ContrastResults:
        """As in statsmodels; NaN for a hypothesis that involves a dropped coefficient."""
        (R, q), untestable = self._constraints(r_matrix)
        effect = R @ self._values.params
        sd = np.where(untestable, np.nan, np.sqrt(np.maximum(self.cov_params(R, cov_p=cov_p).diagonal(), 0)))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (effect - q) / sd
        if self.use_t if use_t is None else use_t:
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=self.df_resid)
        return ContrastResults(
            effect=effect, statistic=statistic, sd=sd, df_denom=self.df_resid, distribution="norm"
        )

    def wald_test(
        self, r_matrix: Any, cov_p: Array | None = None, invcov: Array | None = None,
        use_f: bool | None = None, df_constraints: int | None = None, scalar: bool = True,
    ) -> ContrastResults:  # fmt: skip
        """As in statsmodels; NaN for a hypothesis that involves a dropped coefficient."""
        (R, q), untestable = self._constraints(r_matrix)
        if untestable.any() or np.isnan(self.cov_params(R, cov_p=cov_p)).any():
            invcov = np.full((len(R), len(R)), np.nan)
        unlabelled = LikelihoodModelResults(self.model, self._values.params, use_t=self.use_t)
        vars(unlabelled).update(cov_params=self.cov_params, cov_params_default=None, df_resid=self.df_resid)
        return unlabelled.wald_test((R, q), cov_p, invcov, use_f, df_constraints, scalar)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(
            "Write the contrasts for t_test, as in t_test('C(g)[T.b] - C(g)[T.c] = 0')."
        )

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:  # fmt: skip
        """One test for each term (or group) that its selected coefficients are all 0.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            Further tests; a hypothesis is anything that `wald_test` takes.
        combine_terms : list of str, optional
            For each text, one more test of all the terms whose names contain it.
        scalar : bool
            Taken for statsmodels' sake; the statistics are always plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each test, with NaN for a dropped term.
        """
        terms = self._data.tested_terms()
        tested = {name: columns for name, columns in terms.items() if len(columns) > 1 or not skip_single}
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            matching = [columns for name, columns in terms.items() if text in str(name)]
            if not matching:
                raise ValueError(unknown("term in combine_terms:", text, terms))
            tested[text if text not in tested else f"{text} (combined)"] = np.concatenate(matching)
        tests, dropped = {}, self._values.dropped
        for name, columns in tested.items():
            kept = columns[~dropped[columns]]
            statistic, df = wald_statistic(self._values.params[kept], self.cov_params(column=kept))
            tests[name] = statistic, df or len(columns)
        for name, hypothesis in extra_constraints or ():
            (R, q), untestable = self._constraints(hypothesis)
            statistic, df = wald_statistic(R @ self._values.params - q, self.cov_params(R))
            tests[name] = np.nan if untestable.any() else statistic, df
        return term_tests(tests, self.df_resid if self.use_t else None)
