"""`results.debiased()`: intervals and p-values that hold after selection."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from penreg._docstrings import filled
from penreg._messages import warn
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame, Labelled
from penreg.design.penalty_spec import columns_named
from penreg.fitting import error_notices, notices
from penreg.fitting.data import NO_DATA, ModelData
from penreg.fitting.debiased_values import DebiasedValues, about_controls, corrected_label, debiased_values_of
from penreg.inference.debias import Debiaser, Method
from penreg.inference.pooled_debias import PooledDebiaser
from penreg.io import archive
from penreg.io.archive import File
from penreg.io.format2 import Saved
from penreg.outcomes.base import LinearOutcome
from penreg.report.estimates import ABSORBED, POOLED, Estimates, flat
from penreg.results.joint_tests import JointTests
from penreg.results.neighbours import Names
from penreg.results.prediction import NewResponses, Prediction, rows_for_intervals

_ABOUT_THE_DATA = ("Observations", "Imputations", ABSORBED)  # the lines of a fit's footer that carry over


class Origin(NamedTuple):
    """The results that were debiased."""

    saved: Saved
    described: Estimates
    load: Callable[..., object]  # what opens a saved file; it cannot be imported here

    def debiaser(self) -> Debiaser | PooledDebiaser:
        data, _, search, cov_spec = self.saved[:4]
        if search is None or cov_spec is None:
            raise ValueError(NO_DATA)

        def of(own: ModelData) -> Debiaser:
            # Whether the trials are independent is settled once, for all imputations.
            sample = own.sample.by_trial() if cov_spec.by_trial else own.sample
            return data.outcome.debiaser(sample, cov_spec, search.remedies_separation)

        if data.imputed is None:
            return of(data)
        return PooledDebiaser(lambda number: of(data.completed(number)), data.imputed.count)


@one_blas_thread_in_methods
class Debiased(JointTests):
    """Estimates, intervals and p-values that allow for the selection.

    The results' ``debiased`` method returns it. Every coefficient has an estimate here, whether
    or not the penalty dropped it; one that the data cannot estimate is NaN. Tests and intervals
    use the t distribution, with the degrees of freedom `df`.

    Read it with `summary` or `plot`, or take `params`, `bse`, `pvalues` and `conf_int`. For many
    tests at once, use `adjusted_pvalues`, `select` and ``conf_int(joint=True)``. `t_test` and
    `wald_test` test contrasts, `wald_test_terms` whole factors, and `get_prediction` gives
    intervals for rows. Keep it with `save`.

    The estimates of imputed data are pooled by Rubin's rules, and `fmi` shows what the gaps cost.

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

    def __init__(self, origin: Origin, values: DebiasedValues) -> None:
        fit, pooled = origin.described.of_terms(values.columns), POOLED * (values.fmi is not None)
        also = " and the imputation; FMI is the fraction of missing information" * bool(pooled)
        self._fit = replace(
            fit, title=f"{fit.title}: debiased estimates", statistic="t", notes=values.notes,
            facts=[*fit.facts, ("Method", values.how), ("Covariance", values.cov_label + pooled)],
            footer={key: fit.footer[key] for key in fit.footer if key.startswith(_ABOUT_THE_DATA)},
            caveat=f"Debiased: the intervals and p-values allow for the selection{also}; adjusted p-values "
            "are Benjamini-Hochberg's.",
        )  # fmt: skip
        self._origin, self._values = origin, values
        self.names, self.notes = fit.frame["term"].tolist(), tuple(values.notes)
        self.nobs, self.model = origin.saved.values.nobs, Names(dict(fit.facts)["Response"], self.names)

    @property
    def params(self) -> Labelled:
        """The debiased estimates, on the data's own scale."""
        return self._fit.labelled(self._values.numbers[0])

    @property
    def bse(self) -> Labelled:
        """The standard errors of the debiased estimates."""
        return self._fit.labelled(self._values.numbers[1])

    @property
    def df(self) -> Labelled:
        """The degrees of freedom of each coefficient's t distribution, by Satterthwaite's method.

        Those of imputed data are Barnard and Rubin's.
        """
        return self._fit.labelled(self._values.numbers[2])

    @property
    def fmi(self) -> Labelled | None:
        """Each coefficient's fraction of missing information, as R's mice gives it; None without imputation.

        It is about the share of the estimate's variance that is due to the missing values.
        """
        return None if self._values.fmi is None else self._fit.labelled(self._values.fmi)

    @property
    def controls(self) -> dict[Hashable, list[Hashable]]:
        """For each term, the names of the columns that it was adjusted for, without the intercept.

        With many columns, the default method also adjusts for common factors, and in part for other columns.
        """
        data, values, marks = self._origin.saved.data, self._values, self._values.controls
        if marks is None:
            raise ValueError(
                "An earlier release made these estimates, and kept no controls. Call debiased() again."
            )
        names, members, controls = data.schema.names, data.tested_terms(), {}
        shared, intercept = (
            set(values.shared_controls.tolist()),
            np.flatnonzero(data.schema.is_intercept).tolist(),
        )
        for term, own in zip(values.terms, np.split(marks.indices, marks.indptr[1:-1])):
            columns = shared.union(own.tolist()).difference(members[term].tolist(), intercept)
            controls[term] = [names[j] for j in sorted(columns)]
        return controls

    def _estimates(self, alpha: float) -> Estimates:
        frame = self._tidy(self.names, alpha)
        frame["adjusted_p_value"] = flat(self.adjusted_pvalues())
        if self._values.fmi is not None:
            frame["fmi"] = self._values.fmi
        frame["selected"] = ~self._fit.frame["dropped"]
        return replace(self._fit, frame=frame)

    @cached_property
    def _debiaser(self) -> Debiaser | PooledDebiaser:
        return self._origin.debiaser()

    @filled
    def get_prediction(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        weights: Column = None,
    ) -> Prediction:  # fmt: skip
        """Predict with standard errors and intervals that allow for the selection.

        Each row is debiased in its own direction, by the default method and from all the model's
        columns, whichever `terms` and `method` were asked for. With many columns, a row's mean
        depends on every effect too small to find. So its interval is wide, and for the best point
        prediction the fit's own ``predict`` is better. This needs the fitted rows, and a model
        without ``absorb``; multinomial and ordinal models do not have it.

        Parameters
        ----------
        $new_rows
        $new_weights

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import penreg
        >>> data = penreg.datasets.load("prostate")
        >>> debiased = penreg.ols("lpsa ~ .", data).fit("bic").debiased()
        >>> debiased.get_prediction(data.head(2)).conf_int().round(2).tolist()
        [[0.42, 1.33], [0.31, 1.14]]
        """
        data, debiaser = self._origin.saved.data, self._debiaser
        if debiaser.sample.raw_loss.has_classes:
            raise ValueError(
                "The probabilities of classes and grades have no debiased intervals. The fit's own "
                "get_prediction gives intervals that take the selection as given."
            )
        X, shift, rows, known = rows_for_intervals(data, exog, transform, offset, exposure, weights)
        eta, error, df = debiaser.predictions(X).T
        if len(lost := np.flatnonzero(np.isnan(error) & np.isfinite(X @ np.ones(X.shape[1])))):
            warn(
                f"No interval exists for {len(lost)} of these rows (the first is row "
                f"{rows.label(int(lost[0]))!r}). Their means depend on an effect that has no finite "
                "estimate, that the data cannot tell from another, or that belongs to a single cluster."
            )
        noise = None
        if isinstance(data.outcome, LinearOutcome):
            variance, noise_df = debiaser.noise()
            noise = NewResponses(variance, known, noise_df)
        return Prediction(data.outcome, eta + shift, error, df, rows.labels, noise)

    def _saved(self, remove_data: bool = False) -> Saved:
        saved = self._origin.saved._replace(debiased=self._values)
        return saved if saved.data.can_be_saved and not remove_data else saved.without_rows()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write these estimates to a file that `penreg.load` reads. Later releases will open it.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. An existing file is replaced.
        remove_data : bool, default False
            Whether to leave the rows out of the file. Everything but `get_prediction` then still works.

        Examples
        --------
        >>> import io
        >>> import penreg
        >>> res, file = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic"), io.BytesIO()
        >>> res.debiased().save(file)
        >>> penreg.load(file.getvalue()).select(0.1)
        ['lcavol', 'svi']
        """
        archive.save(self._saved(remove_data), fname)

    def __reduce__(self) -> tuple[object, ...]:
        return self._origin.load, (archive.pickled(self._saved()),)

    def __copy__(self) -> Self:
        return type(self)(self._origin, self._values)

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()  # nothing inside ever changes


def debiased_numbers(origin: Origin, terms: object, method: Method | None) -> DebiasedValues:
    data, debiaser = origin.saved.data, origin.debiaser()
    wanted = np.full(len(data.schema.names), terms is None)
    for columns in [] if terms is None else columns_named(data.schema, terms, "terms"):
        wanted[columns] = True
    if not wanted.any():
        raise ValueError("terms is empty; name at least one term, or leave it out for all.")
    members = data.tested_terms()
    findings = debiaser.findings(members, wanted, method)
    wanted = np.resize(wanted, len(data.coefficients.names))
    notes = notices.announce(error_notices.about_debiasing(data, debiaser.cov_spec, wanted, findings))
    notes = [*about_controls(data, members, findings), *notes, *(data.imputed.notes if data.imputed else ())]
    return debiased_values_of(findings, wanted, corrected_label(origin.saved.values), notes)
