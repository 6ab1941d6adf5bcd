"""`results.debiased()`: intervals and p-values that hold after selection."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from penreg._messages import choose, number
from penreg._progress import Progress
from penreg._typing import Array
from penreg.design.design import Schema
from penreg.design.penalty_spec import columns_named
from penreg.fitting import error_notices, notices
from penreg.inference import estimable
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.debias import ControlFinder, Jeffreys, OrdinaryFit, can_keep_all_columns
from penreg.objective.matrix import Matrix
from penreg.penalties import SCAD
from penreg.report.estimates import Estimates, tidy
from penreg.results.neighbours import KnownToStargazer, Names
from penreg.results.reporting import Reportable, term_tests, wald_statistic
from penreg.solvers.choose import SolverSettings
from penreg.tuning.sample import Sample
from penreg.tuning.search import LambdaSearch, SubsetSearch


class Debiased(KnownToStargazer, Reportable):
    """`params`, `bse`, `tvalues`, `pvalues` and `df` for the coefficients in `names`, dropped ones too."""

    def __init__(
        self,
        results: Any,
        columns: Array,
        numbers: Array,
        tests: dict[Hashable, tuple],
        how: str,
        notes: list[str],
    ) -> None:
        schema = results.model._schema
        self._results, self._columns, self._numbers, self._tests = results, columns, numbers, tests
        self._how, self._exponentiates = how, results._exponentiates
        self._is_predictor = schema.intercept[columns] == 0
        self.names, self.notes = [schema.names[j] for j in columns], tuple(notes)
        self.model, self.nobs = Names(schema.response, self.names), results.nobs

    def _labelled(self, values: Array) -> Any:
        if not self._results.model._schema.labelled:
            return values.copy()
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values.copy(), index=self.names)

    @property
    def params(self) -> Any:
        return self._labelled(self._numbers[0])

    @property
    def bse(self) -> Any:
        return self._labelled(self._numbers[1])

    @property
    def df(self) -> Any:
        """The degrees of freedom of each coefficient's t distribution."""
        return self._labelled(self._numbers[2])

    @property
    def tvalues(self) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._labelled(self._numbers[0] / self._numbers[1])

    @property
    def pvalues(self) -> Any:
        return self._labelled(
            2 * special.stdtr(np.minimum(self._numbers[2], 1e12), -np.abs(np.asarray(self.tvalues)))
        )

    def conf_int(self, alpha: float = 0.05) -> Any:
        estimates, errors, df = self._numbers
        half = -special.stdtrit(np.minimum(df, 1e12), number("alpha", alpha, 0, 1) / 2) * errors
        return self._labelled(np.column_stack([estimates - half, estimates + half]))

    def adjusted_pvalues(self, method: str = "bh") -> Any:
        """Adjusted over the coefficients here, the intercept aside.

        "bh" (Benjamini and Hochberg) holds the false discovery rate; "holm", the chance of any false one.
        """
        from statsmodels.stats.multitest import multipletests

        name = {"bh": "fdr_bh", "holm": "holm"}[choose("method", method, ("bh", "holm"))]
        raw = np.asarray(self.pvalues)
        tested, adjusted = self._is_predictor & ~np.isnan(raw), np.full(len(raw), np.nan)
        if tested.any():
            adjusted[tested] = multipletests(raw[tested], method=name)[1]
        return self._labelled(adjusted)

    def select(self, level: float = 0.05, method: str = "bh") -> list[Hashable]:
        """The names whose adjusted p-value is at most `level`: with "bh", the false discovery rate."""
        significant = np.asarray(self.adjusted_pvalues(method)) <= number("level", level, 0, 1)
        return [self.names[j] for j in np.flatnonzero(significant)]

    def wald_test_terms(self) -> Any:
        """One F test for each term (or group), that all its coefficients here are 0."""
        return term_tests(
            {name: test[:2] for name, test in self._tests.items()}, [test[2] for test in self._tests.values()]
        )

    def _estimates(self, alpha: float) -> Estimates:
        results = self._results
        frame = tidy(
            self.names, self.params, self.bse, self.tvalues, self.pvalues, *np.asarray(self.conf_int(alpha)).T
        )
        frame["adjusted_p_value"] = np.asarray(self.adjusted_pvalues())
        frame["selected"] = ~results._dropped[self._columns]
        covariance = "HC2" if results.cov_type in ("sandwich", "HC0", "HC1") else results._fit.cov_label
        facts = [*results._data_facts(), ("Method", self._how), ("Covariance", covariance)]
        return Estimates(
            frame,
            results._fit.sd[self._columns],
            f"{results.model._title}: debiased estimates",
            "t",
            results.model._ratio,
            facts,
            {"Observations": f"{results.nobs:.10g}"},
            list(self.notes),
            "Debiased: the intervals and p-values allow for the selection; adjusted p-values are "
            "Benjamini-Hochberg's.",
        )


def _outcome_columns(sample: Sample) -> Array:
    """The columns that clearly predict the response.

    The user's own lambda is not used: one that keeps noise would shrink the residuals and the intervals.
    """
    fit = LambdaSearch(SolverSettings(SCAD(), "cd", None, 1e-6), "ebic").run(sample).fit
    return sample.problem.active(fit.coef(0, sample.problem.X.p))


def _fits(
    sample: Sample, targets: list[Array], cov_spec: CovarianceSpec, keep_all: bool, jeffreys: Jeffreys
) -> Iterator[OrdinaryFit]:
    """For each target, the ordinary fit from which it is estimated."""
    problem, z = sample.problem, sample.standardized
    if keep_all:
        yield from [OrdinaryFit(problem, problem.usable, problem.unpenalized.coef, cov_spec, jeffreys)] * len(
            targets
        )
        return
    known = _outcome_columns(sample)
    pilot = problem.fit_columns(known, problem.null.coef)
    if jeffreys != "never" and len(problem.diverging(pilot.coef, known)):
        selected = problem.restricted_to(np.isin(np.arange(problem.X.p), known))
        pilot = selected.with_jeffreys().unpenalized
    weights, n = problem.loss.curvature(pilot.eta, "expected"), problem.loss.nobs
    finder = ControlFinder(problem.X, weights, problem.usable, known, n)
    for target in targets:
        if z.intercept[target].any():
            # The intercept is the mean where the columns are 0, so it is confounded by their means.
            uncentred = Matrix(sample.X, np.zeros(problem.X.p), z.gain)
            controls = ControlFinder(
                uncentred, weights, problem.usable, np.setdiff1d(known, target), n
            ).controls(target)
        else:
            controls = finder.controls(target)
        columns = np.union1d(controls, np.intersect1d(target, problem.usable))
        yield OrdinaryFit(problem, columns, pilot.coef, cov_spec, jeffreys)


def _infer_term(sample: Sample, fit: OrdinaryFit, columns: Array, numbers: Array) -> tuple[float, int, float]:
    """Fill in the `numbers` of these columns, and test all that the data can tell about them together."""
    z, diverging = sample.standardized, [] if fit.has_jeffreys else list(fit.diverging)
    copied = [twin for copy, twin in z.copies.items() if not (copy in columns and twin in columns)]
    present = columns[np.isin(columns, fit.offered) & ~np.isin(columns, [*diverging, *copied])]
    present = np.array([j for j in present if j not in z.copies or z.copies[j] in columns], dtype=int)
    contrasts = z.coefficients_of(present, fit.offered)
    shift = sample.shift * z.intercept[present]
    alone = estimable.is_identified(fit.null, contrasts) & ~np.isin(present, list(z.copies.values()))
    found = fit.infer(contrasts[:, alone])
    errors = np.sqrt(np.maximum(found.covariance.diagonal(), 0))
    numbers[:, present[alone]] = found.estimates + shift[alone], errors, found.df
    mixtures = np.eye(len(present))
    if not alone.all():
        mixtures = estimable.identified_mixtures(fit.null, contrasts)
        found = fit.infer(contrasts @ mixtures)
    statistic, df = wald_statistic(found.estimates + shift @ mixtures, found.covariance)
    return statistic, df or len(columns), found.df.min(initial=np.inf)


def _wanted(schema: Schema, terms: Any) -> Array:
    wanted = np.full(len(schema.names), terms is None)
    for columns in [] if terms is None else columns_named(schema, terms, "terms"):
        wanted[columns] = True
    if not wanted.any():
        raise ValueError("terms is empty; name at least one term, or leave it out for all.")
    return wanted


def debias(
    results: Any, procedure: LambdaSearch | SubsetSearch, cov_spec: CovarianceSpec, terms: Any
) -> Debiased:
    model = results.model
    sample = (model._fitted_sample if cov_spec.by_trial else model._sample).ungrouped()
    jeffreys: Jeffreys = "if separated" if procedure.remedies_separation else "never"
    if sample.jeffreys:  # each fit has the term for its own columns
        sample, jeffreys = replace(sample, jeffreys=False), "always"
    wanted, keep_all = _wanted(model._schema, terms), can_keep_all_columns(sample.problem, jeffreys)
    tested = {name: columns for name, columns in model._tested_terms().items() if wanted[columns].any()}
    numbers, tests = np.full((3, len(wanted)), np.nan), {}
    met: dict[str, set[int]] = {"exact": set(), "at_edge": set(), "separating": set()}
    with Progress(len(tested), "debiasing") as progress:
        fits = _fits(sample, list(tested.values()), cov_spec, keep_all, jeffreys)
        for (name, columns), fit in zip(tested.items(), fits):
            progress.advance()
            tests[name] = _infer_term(sample, fit, columns[wanted[columns]], numbers)
            met["exact"].update(sample.rows[fit.exact.members] if cov_spec.clusters is None else ())
            met["at_edge"].update(sample.rows[fit.rows_at_edge])
            met["separating"].update(fit.diverging if fit.has_jeffreys else ())
    found = error_notices.about_debiasing(
        model, cov_spec, wanted, numbers, **{name: np.array(sorted(each), int) for name, each in met.items()}
    )
    notices.announce(found)
    how = "fit of all columns" if keep_all else "double selection"
    how += ", with Jeffreys' term" * (jeffreys == "always" or bool(met["separating"]))
    notes = [each.text for each in found]
    return Debiased(results, np.flatnonzero(wanted), numbers[:, wanted], tests, how, notes)
