"""Belloni, Chernozhukov and Hansen's (2014) double selection, as R's hdm and Stata's pdslasso do it.

A term is fitted with no penalty beside the columns that a plugin lasso selects for the response, and those
that one selects for each of the term's own columns.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.inference import estimable
from penreg.inference.corrected_fit import Jeffreys
from penreg.inference.covariance import CovarianceSpec, sandwich
from penreg.inference.findings import Controls, Findings, Inference
from penreg.inference.ordinary_fit import OrdinaryFit
from penreg.inference.plugin_controls import (
    LEAST_SHARE_LEFT,
    Remarks,
    TermLassos,
    is_crowded,
    noise_for_controls,
    reference_df,
)
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.sample import Sample


class _TextbookFit(OrdinaryFit):
    """The plain estimate and its plain sandwich, whose divisor is n less `counted`."""

    counted = 0

    def _remove_bias(self, value: float) -> None:
        pass

    def infer(self, contrasts: Array) -> Inference:
        contrasts, cov_spec = contrasts[self._kept], self.cov_spec
        if self.has_jeffreys and cov_spec.kind != "nonrobust":  # a separated outcome leaves few residuals
            cov_spec = replace(cov_spec, at_least_model=True)
        found = sandwich(self.objective, self.at, np.zeros(self.objective.p), cov_spec, self.counted)
        covariance = contrasts.T @ found.matrix @ contrasts
        lost = estimable.is_unseen(covariance.diagonal(), found.unseen @ contrasts)
        lost |= self.objective.p >= self.loss.net_nobs
        covariance[lost] = covariance[:, lost] = np.nan
        influence = self.influence(self.bread @ contrasts)
        df = np.full(len(covariance), reference_df(cov_spec))
        return Inference(self.at.coef @ contrasts, covariance, df, influence)


def _follows_rules(cov_spec: CovarianceSpec) -> bool:
    """Whether the small-sample factor is left to the rules, since the fit has none of its own."""
    return not (cov_spec.use_correction or cov_spec.kind in ("cluster", "HC3"))


def _cov_label(cov_spec: CovarianceSpec, rule: Plugin) -> str:
    name = {"sandwich": "HC0", "HAC": f"HAC ({cov_spec.maxlags} lags)"}.get(cov_spec.kind, cov_spec.kind)
    if not _follows_rules(cov_spec) or cov_spec.kind == "nonrobust":
        return "" if cov_spec.kind == "cluster" else name
    if cov_spec.counts is not None:
        return name + f", times n / (n{' - controls' * (rule.rules == 'hdm')} - absorbed df)"
    return name + ", times n / (n - controls - 1)" * (rule.rules == "hdm")


def double_selection(
    sample: Sample, terms: dict[Hashable, Array], wanted: Array, cov_spec: CovarianceSpec, rule: Plugin,
    jeffreys: Jeffreys,
) -> Findings:  # fmt: skip
    """Each term is the target in turn, with all other columns as its candidate controls."""
    problem, noise = sample.problem, noise_for_controls(sample, rule, cov_spec)
    findings = Findings.empty("plugin double selection", problem.p)
    findings.cov_label, remarks = _cov_label(cov_spec, rule), Remarks(sample, findings)
    findings.notes.append(
        f"Plugin lassos chose the controls ({rule.rules} rules, {noise.kind} loadings). They can miss some "
        "where columns are strongly correlated; compare with method='auto'."
    )
    by_rules = _follows_rules(cov_spec)
    errors = replace(cov_spec, use_correction=True) if by_rules else cov_spec
    with Progress(len(terms), "debiasing") as progress:
        for name, columns in terms.items():
            progress.advance()
            if remarks.is_intercept(name, columns):
                continue
            lassos, target = TermLassos(sample, columns, rule, noise), np.intersect1d(columns, problem.usable)
            for_response, start = lassos.for_response()
            values = sample.objective.X.dense(target).T
            for_term = np.unique(np.concatenate([target[:0], *map(lassos.for_target, values)]))
            controls = np.union1d(for_response, for_term)
            fit = _TextbookFit(problem, np.union1d(controls, target), start, errors, jeffreys)
            if not by_rules:
                fit.counted = len(fit.columns)
            elif rule.rules == "hdm":  # which counts the controls and the intercept, but not the target
                fit.counted = len(np.setdiff1d(fit.columns, target))
            findings.add(sample, name, columns[wanted[columns]], fit)
            findings.controls[name] = Controls(for_response, for_term)
            fit.report(findings, sample.in_model)
            estimated = values[~np.isnan(findings.numbers[0, target])]
            remarks.doubt(
                name, columns, unconverged=lassos.failures > 0,
                crowded=is_crowded(problem.likelihood, len(fit.columns), len(target) + 1),
                predicted=any(lassos.projection(each, controls)[2] < LEAST_SHARE_LEFT for each in estimated),
            )  # fmt: skip
    remarks.finish(cov_spec)
    findings.how += ", with Jeffreys' term" * (jeffreys == "always" or bool(findings.separating))
    return findings
