"""Standard errors and Wald tests of a fit, which take its selection as given."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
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
from penreg.report.estimates import flat
from penreg.report.reportable import Tested, term_tests


def read_hypotheses(r_matrix: Any, names: Sequence[Hashable]) -> tuple[Array, Array]:
    """R and q of the hypotheses R b = q."""
    texts = [str(name) for name in names]
    try:
        parsed = DesignInfo(texts).linear_constraint(r_matrix)
    except PatsyError as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error.message}. The names are {listing(texts)}."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


class Hypotheses(Tested, LikelihoodModelResults):
    """Works from the covariance of the selected coefficients alone, never from a (p, p) matrix."""

    model: DataModel
    _data: ModelData
    _values: FitValues

    def _labelled(self, values: Array, how: str = "columns") -> Labelled:
        return self.model.data.wrap_output(values, how)

    @property
    def params(self) -> Labelled:
        """The coefficients, on the data's own scale. A dropped one is exactly 0."""
        return self._labelled(self._values.params)

    @property
    def bse(self) -> Labelled:
        """The standard errors, which take the selection as given; NaN if dropped or at a bound."""
        errors, covariance = np.full(len(self._values.params), np.nan), self._values.covariance
        errors[covariance.columns] = np.sqrt(np.maximum(covariance.variances(), 0.0))
        return self._labelled(errors)

    def _tested(self) -> tuple[Array, Array, float | None]:
        return self._values.params, flat(self.bse), self.df_resid if self.use_t else None

    def cov_params(
        self, r_matrix: ArrayLike | None = None, column: int | list[int] | Array | None = None,
        scale: None = None, cov_p: Array | None = None, other: ArrayLike | None = None,
    ) -> Labelled:  # fmt: skip
        """Give the covariance of the coefficients, or of linear combinations of them.

        It takes the selection as given. A dropped coefficient has zeros in its row and column.

        Parameters
        ----------
        r_matrix : array_like of shape (q, p), optional
            A matrix R whose rows are combinations. The result is then ``R Cov R'``.
        column : int or list of int, optional
            The positions of the coefficients that are wanted. With very many columns, this avoids
            forming the whole matrix.
        scale : None, optional
            Not supported; any value raises a ValueError. Set the dispersion when you fit, with
            ``cov_type="nonrobust", cov_kwds={"scale": ...}``.
        cov_p : ndarray of shape (p, p), optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            A second matrix S, to go with `r_matrix`. The result is then ``R Cov S'``.

        Returns
        -------
        DataFrame, ndarray or float
            By default the whole (p, p) matrix, labelled if the data were. One `column` gives its
            variance.
        """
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
        names = self._data.coefficients.names
        R, q = read_hypotheses(r_matrix, names)
        involved = (R != 0) & self._values.without_error
        if involved.any():
            lost = np.flatnonzero(involved.any(axis=0))
            why = "was dropped" if self._values.dropped[lost].all() else "is at a bound or was dropped,"
            named = listing(str(names[j]) for j in lost)
            warn(f"{named} {why} and has no standard error, so the test gives NaN. Use debiased().")
        return (R, q), involved.any(axis=1)

    def t_test(self, r_matrix: Any, cov_p: Array | None = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses about the coefficients, one at a time.

        The tests take the selection as given. A hypothesis that involves a dropped coefficient
        gives NaN, with a warning; `debiased` can test such a coefficient.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"x1 = x2, x3 = 1"``, a matrix R for ``R b = 0``, or a
            pair (R, q) for ``R b = q``.
        cov_p : ndarray of shape (p, p), optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use the t distribution rather than the normal. The default is the results'
            ``use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue`` and ``conf_int()``.

        See Also
        --------
        wald_test : One joint test of several hypotheses.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
        >>> print(f"p = {float(res.t_test('lcavol = svi').pvalue):.2f}")
        p = 0.58
        """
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
        """Test several linear hypotheses about the coefficients jointly.

        The test takes the selection as given. If it involves a dropped coefficient it gives NaN,
        with a warning.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"x1 = x2, x3 = 1"``, a matrix R for ``R b = 0``, or a
            pair (R, q) for ``R b = q``.
        cov_p : ndarray of shape (p, p), optional
            A covariance to use in place of the fit's.
        invcov : ndarray, optional
            The inverse of the covariance of ``R b``, if you have it already.
        use_f : bool, optional
            Whether to use the F distribution rather than the chi-squared. The default is the
            results' ``use_t``.
        df_constraints : int, optional
            The test's degrees of freedom. The default is the number of independent hypotheses.
        scalar : bool, default True
            Whether the statistic and the p-value are plain numbers rather than arrays.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        See Also
        --------
        wald_test_terms : A test for each term.
        """
        (R, q), untestable = self._constraints(r_matrix)
        if untestable.any() or np.isnan(self.cov_params(R, cov_p=cov_p)).any():
            invcov = np.full((len(R), len(R)), np.nan)
        unlabelled = LikelihoodModelResults(self.model, self._values.params, use_t=self.use_t)
        vars(unlabelled).update(cov_params=self.cov_params, cov_params_default=None, df_resid=self.df_resid)
        return unlabelled.wald_test((R, q), cov_p, invcov, use_f, df_constraints, scalar)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not supported. Write the contrasts for `t_test`, as in ``"C(g)[T.b] - C(g)[T.c] = 0"``.

        Parameters
        ----------
        *args
            Ignored.
        **kwargs
            Ignored.

        Raises
        ------
        NotImplementedError
            Always.
        """
        raise NotImplementedError(
            "Write the contrasts for t_test, as in t_test('C(g)[T.b] - C(g)[T.c] = 0')."
        )

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:  # fmt: skip
        """Test, for each term or penalty group, that its selected coefficients are all 0.

        The tests take the selection as given. The method of this name on ``debiased()`` allows for
        it, and tests the dropped terms too.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            Further tests. A hypothesis is anything that `wald_test` takes.
        combine_terms : list of str, optional
            For each text, one more test, of all the terms whose names contain it.
        scalar : bool, default True
            Accepted for compatibility with statsmodels. The statistics are always plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test, with NaN for a dropped term.
        """
        terms = self._data.tested_terms()
        tested = {name: columns for name, columns in terms.items() if len(columns) > 1 or not skip_single}
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            matching = [columns for name, columns in terms.items() if text in str(name)]
            if not matching:
                raise ValueError(unknown("term in combine_terms:", text, terms))
            tested[text if text not in tested else f"{text} (combined)"] = np.concatenate(matching)
        tests, dropped = {}, self._values.dropped
        is_held = self._values.without_error & ~dropped
        for name, columns in tested.items():
            coefficients = self._data.in_every_eta(columns)
            kept = coefficients[~dropped[coefficients]]
            statistic, df = wald_statistic(self._values.params[kept], self.cov_params(column=kept))
            tests[name] = np.nan if is_held[kept].any() else statistic, df or len(columns)
        for name, hypothesis in extra_constraints or ():
            (R, q), untestable = self._constraints(hypothesis)
            statistic, df = wald_statistic(R @ self._values.params - q, self.cov_params(R))
            tests[name] = np.nan if untestable.any() else statistic, df
        return term_tests(tests, self.df_resid if self.use_t else None)
