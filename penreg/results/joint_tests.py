"""The joint covariance of debiased estimates, and the tests that follow from it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from penreg._messages import choose, flag, listing, number, warn
from penreg._typing import Array, Labelled
from penreg.fitting.debiased_values import DebiasedValues
from penreg.inference import joint as together
from penreg.inference.covariance import wald_statistic
from penreg.report.estimates import Estimates, flat
from penreg.report.reportable import Tested, term_tests
from penreg.results.hypotheses import read_hypotheses


class JointTests(Tested):
    """Works from a root of the correlation, never from an (m, m) matrix."""

    names: list[Hashable]
    _fit: Estimates
    _values: DebiasedValues

    def _tested(self) -> tuple[Array, Array, Array]:
        estimates, errors, df = self._values.numbers
        return estimates, errors, np.minimum(df, 1e12)

    def _labelled(self, values: Array) -> Labelled:
        return self._fit.labelled(values)

    @property
    def _has_error(self) -> Array:
        return np.isfinite(self._values.numbers[1])

    def _root(self) -> Array:
        if self._values.root is None:
            raise ValueError(
                "The joint covariance was not kept: the terms times the rows are too many, or an earlier "
                "release made these estimates. Call debiased() again, with only the terms that you need."
            )
        return self._values.root

    def _combined(self, R: Array) -> Array:
        """A root of the covariance of R b, with NaN for a row that involves an estimate without an error."""
        has_error, errors = self._has_error, self._values.numbers[1]
        root = self._root() @ (R[:, has_error] * errors[has_error]).T
        root = root if len(root) else np.zeros((1, len(R)))
        return np.where(R[:, ~has_error].any(axis=1), np.nan, root)

    def cov_params(self, r_matrix: ArrayLike | None = None, column: Any = None) -> Labelled:
        """Give the covariance of the debiased estimates, or of linear combinations of them.

        Its diagonal is the square of `bse`. An estimate without an error has NaN in its row and column.

        Parameters
        ----------
        r_matrix : array_like of shape (q, m), optional
            A matrix R with a column for each of `names`. The result is then ``R Cov R'``.
        column : int or list of int, optional
            The positions in `names` of the estimates that are wanted. With very many terms, this
            avoids forming the whole matrix.

        Returns
        -------
        DataFrame, ndarray or float
            By default the whole (m, m) matrix, labelled if the data were. One `column` gives its
            variance.
        """
        if r_matrix is not None:
            if column is not None:
                raise ValueError("Give r_matrix or column, not both.")
            root = self._combined(read_hypotheses(np.asarray(r_matrix, dtype=float), self.names)[0])
            return root.T @ root
        has_error, errors = self._has_error, self._values.numbers[1]
        wanted = np.atleast_1d(np.arange(len(errors))[slice(None) if column is None else column])
        root = np.full((max(len(self._root()), 1), len(wanted)), np.nan)
        places = (np.cumsum(has_error) - 1)[wanted[has_error[wanted]]]
        root[: len(self._root()), has_error[wanted]] = self._root()[:, places]
        root *= errors[wanted]
        matrix = root.T @ root
        if column is not None:
            return matrix[0, 0] if isinstance(column, int | np.integer) else matrix
        labels = self.names if self._fit.index is None else self._fit.index
        return pd.DataFrame(matrix, labels, labels) if self._fit.has_labels else matrix

    def _contrasts(self, r_matrix: Any) -> tuple[Array, Array, Array, Array]:
        """R b, q, a root of the covariance of R b, and each row's degrees of freedom."""
        (R, q), (estimates, errors, df) = read_hypotheses(r_matrix, self.names), self._tested()
        has_error = self._has_error
        if len(lost := np.flatnonzero(R.any(axis=0) & ~has_error)):
            warn(f"{listing(self.names[j] for j in lost)} has no standard error, so the test gives NaN.")
        effects = np.where(R[:, np.isnan(estimates)].any(axis=1), np.nan, R @ np.nan_to_num(estimates))
        return (
            effects,
            q,
            self._combined(R),
            together.blended_df((R * errors)[:, has_error] ** 2, df[has_error]),
        )

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses about the coefficients one at a time, allowing for the selection.

        A sum of many estimates also sums what bias is left in each, so for the mean of a row use
        `get_prediction`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"x1 = x2, x3 = 1"``, a matrix R for ``R b = 0``, or a
            pair (R, q) for ``R b = q``. R has a column for each of `names`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue`` and ``conf_int()``. A test's degrees of
            freedom are a weighted harmonic mean of those of its coefficients.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
        >>> print(f"p = {float(res.debiased().t_test('lcavol = svi').pvalue):.2f}")
        p = 0.49
        """
        effects, q, root, df = self._contrasts(r_matrix)
        sd, df = np.linalg.norm(root, axis=0), np.minimum(df, 1e12)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = (effects - q) / sd
        return ContrastResults(effect=effects, t=statistics, sd=sd, df_denom=df if len(df) > 1 else df[0])

    def wald_test(self, r_matrix: Any, *, use_f: bool = True, scalar: bool = True) -> ContrastResults:
        """Test several linear hypotheses about the coefficients jointly, allowing for the selection.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, as for `t_test`.
        use_f : bool, default True
            Whether to use the F distribution, with the fewest degrees of freedom of any of the
            hypotheses, rather than the chi-squared.
        scalar : bool, default True
            Accepted for compatibility with statsmodels. The statistic is always a plain number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        See Also
        --------
        wald_test_terms : A test for each term.
        """
        effects, q, root, df = self._contrasts(r_matrix)
        (statistic, count), df_denom = wald_statistic(effects - q, root.T @ root), min(df.min(), 1e10)
        if count > max(df_denom, 1):
            warn(
                f"The covariance has about {df_denom:.0f} degrees of freedom, too few to test {count} "
                "hypotheses jointly. Test fewer, or use conf_int(joint=True)."
            )
        if flag("use_f", use_f):
            return ContrastResults(F=statistic / count, df_denom=df_denom, df_num=count)
        return ContrastResults(
            chi2=statistic, df_denom=count, statistic=statistic, distribution="chi2", dist_args=(count,)
        )

    def wald_test_terms(self) -> WaldTestResults:
        """Test, for each term or penalty group, that all its coefficients here are 0.

        These F tests allow for the selection, and cover dropped terms too.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term.
        """
        terms, tests = self._values.terms, self._values.tests
        return term_tests(
            {name: (test[0], int(test[1])) for name, test in zip(terms, tests)}, list(tests[:, 2])
        )

    def conf_int(self, alpha: float = 0.05, joint: bool = False) -> Labelled:
        """Give confidence intervals that allow for the selection.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.
        joint : bool, default False
            Whether to widen them into a simultaneous band, which covers all the coefficients here
            at once. It uses their correlation, so it is narrower than Bonferroni's.

        Returns
        -------
        DataFrame or ndarray
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
        >>> debiased = res.debiased(["lcavol", "age", "svi"])
        >>> debiased.conf_int(joint=True).loc["svi"].round(2).tolist()
        [0.19, 1.34]
        """
        alpha = number("alpha", alpha, 0, 1)
        return super().conf_int(
            together.pointwise_level(self._root(), alpha) if flag("joint", joint) else alpha
        )

    def adjusted_pvalues(self, method: str = "bh") -> Labelled:
        """Adjust the p-values for testing all the coefficients here at once.

        Parameters
        ----------
        method : {"bh", "holm", "romano_wolf"}, default "bh"
            "bh" (Benjamini and Hochberg) controls the false discovery rate, the expected share of
            false findings. "holm" controls the chance of any false finding. So does "romano_wolf",
            which uses the correlation of the estimates and is never less powerful than "holm".

        Returns
        -------
        Series or ndarray
            A p-value for each coefficient. The intercept is not counted as a test, and has NaN.
        """
        from statsmodels.stats.multitest import multipletests  # slow to import

        method, raw = choose("method", method, ("bh", "holm", "romano_wolf")), flat(self.pvalues)
        tested, adjusted = ~np.isnan(self._fit.sd) & ~np.isnan(raw), np.full(len(raw), np.nan)
        if tested.any() and method == "romano_wolf":
            adjusted[tested] = together.romano_wolf(self._root()[:, tested[self._has_error]], raw[tested])
        elif tested.any():
            adjusted[tested] = multipletests(raw[tested], method="fdr_bh" if method == "bh" else method)[1]
        return self._fit.labelled(adjusted)

    def select(self, level: float = 0.05, method: str = "bh") -> list[Hashable]:
        """List the coefficients that are significant after adjusting for multiple tests.

        Parameters
        ----------
        level : float, default 0.05
            The largest adjusted p-value to accept.
        method : {"bh", "holm", "romano_wolf"}, default "bh"
            With "bh" (Benjamini and Hochberg), `level` is the false discovery rate. With the
            others it is the chance of any false finding.

        Returns
        -------
        list
            The names of those coefficients, without the intercept.
        """
        significant = flat(self.adjusted_pvalues(method)) <= number("level", level, 0, 1)
        return [self.names[j] for j in np.flatnonzero(significant)]
