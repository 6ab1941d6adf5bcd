"""The numbers of one call of `debiased`, computed once and never changed."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from penreg._messages import listing
from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.fitting.values import FitValues
from penreg.inference.findings import Findings

_MOST_TERMS_WITH_CONTROLS, _MOST_CONTROLS_NAMED = 5, 20


@dataclass(frozen=True, eq=False)
class DebiasedValues:
    columns: Array  # of the model, those that were asked for
    numbers: Array  # (3, m): their estimates, errors and degrees of freedom
    root: Array | None  # R'R is the correlation of those that have errors; None if it was too large to keep
    terms: list[Hashable]
    tests: Array  # (terms, 3): Wald's statistic, and both its degrees of freedom
    shared_controls: Array  # the columns that every other term was adjusted for
    controls: sparse.csc_array | None  # (p, terms): marks the further ones of each term
    how: str
    cov_label: str
    notes: list[str]
    fmi: Array | None = None  # of each, if imputations were pooled


def corrected_label(fit: FitValues) -> str:
    """What the fit's covariance becomes with the corrections for small samples."""
    return "HC2" if fit.cov_type in ("sandwich", "HC0", "HC1") else fit.cov_label


def about_controls(data: ModelData, terms: dict[Hashable, Array], findings: Findings) -> list[str]:
    """Lines for the summary. The fit of all columns chose none."""
    if not findings.controls:
        return []
    if len(findings.controls) > _MOST_TERMS_WITH_CONTROLS:
        return ["Each term has its own controls; the attribute controls lists them."]
    names, lines = data.schema.names, []
    for name, (for_response, for_term) in findings.controls.items():
        left_out = [*terms[name], *np.flatnonzero(data.schema.is_intercept)]
        first, second = (
            listing((names[j] for j in np.setdiff1d(each, left_out)), _MOST_CONTROLS_NAMED) or "none"
            for each in (np.union1d(findings.shared_controls, for_response), for_term)
        )
        lines.append(f"Controls of {listing([name])}. For the response: {first}. For the term: {second}.")
    return lines


def debiased_values_of(findings: Findings, wanted: Array, cov_label: str, notes: list[str]) -> DebiasedValues:
    none = (np.zeros(0, dtype=int),)
    chosen = [np.unique(np.concatenate(findings.controls.get(name, none))) for name in findings.tests]
    starts, members = np.cumsum([0, *map(len, chosen)]), np.concatenate(chosen).astype(int)
    controls = sparse.csc_array((np.ones(len(members)), members, starts), (len(wanted), len(chosen)))
    tests = np.array(list(findings.tests.values()), dtype=float)
    return DebiasedValues(
        np.flatnonzero(wanted), findings.numbers[:, wanted], findings.root, list(findings.tests), tests,
        findings.shared_controls, controls, findings.how, findings.cov_label or cov_label, notes,
        None if findings.fmi is None else findings.fmi[wanted],
    )  # fmt: skip
