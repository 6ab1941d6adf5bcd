"""Standard errors and Wald tests of a fit, which take its selection as given."""

from typing import Any

import numpy as np
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from penreg._messages import listing, number, unknown, warn
from penreg._typing import Array
from penreg.fitting.values import FitValues
from penreg.results.reporting import term_tests, wald_statistic


class Hypotheses(LikelihoodModelResults):
    """Works from the covariance of the selected coefficients alone, never from a (p, p) matrix."""

    _fit: FitValues

    @property
    def _dropped(self) -> Array:
        dropped = np.ones(len(self.params), dtype=bool)
        dropped[self._fit.covariance.columns] = False
        return dropped

    @property
    def bse(self) -> Array:
        errors, covariance = np.full(len(self.params), np.nan), self._fit.covariance
        errors[covariance.columns] = np.sqrt(np.maximum(covariance.variances(), 0.0))
        return errors

    @property
    def tvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        lower = -np.abs(self.tvalues)
        return 2 * (special.stdtr(self.df_resid, lower) if self.use_t else special.ndtr(lower))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals that take the selection as given; NaN for a dropped coefficient."""
        tail = number("alpha", alpha, 0, 1) / 2
        half = -(special.stdtrit(self.df_resid, tail) if self.use_t else special.ndtri(tail)) * self.bse
        return np.column_stack([self.params - half, self.params + half])

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance, with zeros in the rows and columns of dropped coefficients."""
        if scale is not None:
            raise ValueError(
                "Set the dispersion when fitting: cov_type='nonrobust', cov_kwds={'scale': ...}."
            )
        if cov_p is not None:
            return super().cov_params(r_matrix, column, None, cov_p, other)
        covariance, p = self._fit.covariance, len(self.params)
        if column is not None:
            picks = (np.atleast_1d(np.arange(p)[column])[:, None] == covariance.columns).astype(float)
            block = covariance.between(picks, picks)
            return block if np.ndim(column) else block[0, 0]
        if r_matrix is not None:
            left, right = np.asarray(r_matrix), np.asarray(r_matrix if other is None else other)
            return covariance.between(left[..., covariance.columns], right[..., covariance.columns])
        full = np.zeros((p, p))
        full[np.ix_(covariance.columns, covariance.columns)] = covariance.matrix()
        return full

    def _constraints(self, r_matrix: Any) -> tuple[tuple[Array, Array], Array]:
        """(R, q), and which rows of R involve a dropped coefficient."""
        from patsy import DesignInfo, PatsyError

        names = [str(name) for name in self.model._schema.names]
        try:
            parsed = DesignInfo(names).linear_constraint(r_matrix)
        except PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error.message}. The names are {listing(names)}."
            ) from None
        involved = (parsed.coefs != 0) & self._dropped
        if involved.any():
            dropped = listing(names[j] for j in np.flatnonzero(involved.any(axis=0)))
            warn(f"{dropped} was dropped and has no standard error, so the test gives NaN. Use debiased().")
        return (parsed.coefs, parsed.constants[:, 0]), involved.any(axis=1)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """As in statsmodels; NaN for a hypothesis that involves a dropped coefficient."""
        from statsmodels.stats.contrast import ContrastResults

        (R, q), untestable = self._constraints(r_matrix)
        effect = R @ self.params
        sd = np.where(untestable, np.nan, np.sqrt(np.maximum(self.cov_params(R, cov_p=cov_p).diagonal(), 0)))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (effect - q) / sd
        if self.use_t if use_t is None else use_t:
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=self.df_resid)
        return ContrastResults(
            effect=effect, statistic=statistic, sd=sd, df_denom=self.df_resid, distribution="norm"
        )

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, use_f: bool | None = None,
        df_constraints: int | None = None, scalar: bool = True,
    ) -> Any:  # fmt: skip
        """As in statsmodels; NaN for a hypothesis that involves a dropped coefficient."""
        (R, q), untestable = self._constraints(r_matrix)
        if untestable.any() or np.isnan(self.cov_params(R, cov_p=cov_p)).any():
            invcov = np.full((len(R), len(R)), np.nan)
        return super().wald_test((R, q), cov_p, invcov, use_f, df_constraints, scalar)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            "Write the contrasts for t_test, as in t_test('C(g)[T.b] - C(g)[T.c] = 0')."
        )

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:  # fmt: skip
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
        terms = self.model._tested_terms()
        tested = {name: columns for name, columns in terms.items() if len(columns) > 1 or not skip_single}
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            matching = [columns for name, columns in terms.items() if text in str(name)]
            if not matching:
                raise ValueError(unknown("term in combine_terms:", text, terms))
            tested[text if text not in tested else f"{text} (combined)"] = np.concatenate(matching)
        tests, dropped = {}, self._dropped
        for name, columns in tested.items():
            kept = columns[~dropped[columns]]
            statistic, df = wald_statistic(self.params[kept], self.cov_params(column=kept))
            tests[name] = statistic, df or len(columns)
        for name, hypothesis in extra_constraints or ():
            (R, q), untestable = self._constraints(hypothesis)
            statistic, df = wald_statistic(R @ self.params - q, self.cov_params(R))
            tests[name] = np.nan if untestable.any() else statistic, df
        return term_tests(tests, self.df_resid if self.use_t else None)
