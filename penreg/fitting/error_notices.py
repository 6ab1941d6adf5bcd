"""What a user must be told about standard errors: where they are missing, and what they assume."""

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.fitting.notices import Notice, jeffreys_added
from penreg.fitting.uncertainty import Uncertainty
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.findings import Findings
from penreg.objective.rows import RowObjective
from penreg.tuning.tuned_fit import TunedFit

_LEAST_TRUSTED_DF = 4  # Tipton's (2015) limit for Satterthwaite's approximation


def _rows_named(data: ModelData, rows: Array) -> str:
    return f"row{'s' * (len(rows) > 1)} {listing(map(data.rows.label, rows), 5)}"


def about_errors(
    data: ModelData, tuned: TunedFit, cov_spec: CovarianceSpec, uncertainty: Uncertainty
) -> list[Notice]:
    notices, covariance = [Notice(cov_spec.note, None)] if cov_spec.note else [], uncertainty.covariance
    if cov_spec.by_trial and data.spread.dispersion > 1:
        notices.append(
            Notice(
                f"The counts vary {data.spread.dispersion:.1f} times as much as binomial ones would, but "
                "there are too few rows to allow for that. The errors hold if the trials are independent "
                "and a term is missing, and are too small if the counts are overdispersed."
            )
        )
    # After a selection the summary's line on the covariance says it; those errors have a larger caveat.
    if cov_spec.clusters is None and len(uncertainty.exact) and tuned.fit.lams[0] == 0:
        notices.append(_exact_rows(data, np.unique(uncertainty.exact)))
    if covariance.unseen is not None and (lost := np.isnan(covariance.variances())).any():
        notices.append(
            _no_errors(
                data, covariance.columns[lost], len(uncertainty.exact) > 0 and cov_spec.clusters is not None
            )
        )
    if (is_held := tuned.solver.problem.is_at_bound(tuned.coef)).any():
        held = data.named(np.sort(data.fitted_sample.columns_of(is_held)))
        text = f"At a bound, and so without a standard error: {held}. The other errors take those as fixed."
        notices.append(Notice(text, None))
    if uncertainty.is_repaired:
        text = (
            "The two-way covariance was not positive semi-definite, as is common with few clusters. In the "
            "directions where it was negative, the mean of the two one-way covariances takes its place."
        )
        notices.append(Notice(text, None))
    objective = tuned.solver.problem.objective
    if isinstance(objective, RowObjective) and objective.loss.has_walls:
        at_edge = objective.loss.rows_at_edge(objective.eta(tuned.coef))
        if len(at_edge):
            notices.append(_at_edge_of_range(data, np.unique(data.fitted_sample.rows[at_edge])))
    return notices


def about_debiasing(
    data: ModelData, cov_spec: CovarianceSpec, wanted: Array, findings: Findings
) -> list[Notice]:
    numbers = findings.numbers
    exact, at_edge, separating = (
        np.array(sorted(met), dtype=int) for met in (findings.exact, findings.at_edge, findings.separating)
    )
    notices = [Notice(cov_spec.note, None)] if cov_spec.note else []
    if data.penalty_spec.bounds is not None:
        notices.append(
            Notice("These estimates and intervals make no use of the bounds, and may cross them.", None)
        )
    notices += [*(Notice(text, None) for text in findings.notes), *map(Notice, findings.doubts)]
    if len(lost := np.setdiff1d(np.flatnonzero(wanted & np.isnan(numbers[0])), list(findings.skipped))):
        constant = "constant" + " within the risk sets" * data.sample.raw_loss.has_risk_sets
        constant = "absorbed by the effects" if data.schema.absorbed else constant
        notices.append(
            Notice(
                f"No estimate exists for {data.named(lost)}: such a column is {constant}, a combination of "
                "others, or separates the outcome."
            )
        )
    if len(lost := np.flatnonzero(~np.isnan(numbers[0]) & np.isnan(numbers[1]))):
        no_rows_left = Notice("No standard errors exist: the fit has as many coefficients as rows.")
        notices.append(no_rows_left if cov_spec.clusters is None else _no_errors(data, lost, True))
    elif len(exact):
        notices.append(_exact_rows(data, exact))
    if len(at_edge):
        notices.append(_at_edge_of_range(data, at_edge))
    if len(separating):
        notices.append(jeffreys_added(data, separating))
    return notices + _cautions(data, cov_spec, findings)


def _cautions(data: ModelData, cov_spec: CovarianceSpec, findings: Findings) -> list[Notice]:
    """About single intervals."""
    cautions, effects = [], np.setdiff1d(findings.with_errors, np.flatnonzero(data.coefficients.is_intercept))
    if len(leaking := np.intersect1d(effects, list(findings.leaking))):
        cautions.append(
            f"Caution for {data.named(leaking)}: more columns resemble each of these than can be adjusted "
            "for. If those have effects, the interval may miss."
        )
    if len(thin := effects[findings.numbers[2, effects] < _LEAST_TRUSTED_DF]):
        cautions.append(
            f"Caution for {data.named(thin)}: a few {'rows' if cov_spec.clusters is None else 'clusters'} "
            f"carry each of these estimates (under {_LEAST_TRUSTED_DF} degrees of freedom), so the error is "
            "itself very uncertain."
        )
    return [Notice(text, None) for text in cautions]


def _exact_rows(data: ModelData, rows: Array) -> Notice:
    return Notice(
        f"The fit passes through {_rows_named(data, rows)} (leverage 1, as for a level with one row), so "
        "the residuals cannot show the noise there. The errors assume that it is as the model says: like "
        "that of the other rows."
    )


def _no_errors(data: ModelData, columns: Array, is_nested: bool) -> Notice:
    why = (
        "they depend on an effect that belongs to a single cluster, whose noise no residual shows"
        if is_nested
        else "the data cannot tell their effects apart"
    )
    return Notice(f"No standard error exists for {data.named(columns)}: {why}. The other errors hold.")


def _at_edge_of_range(data: ModelData, rows: Array) -> Notice:
    return Notice(
        f"The estimate lies on the boundary of what the link allows: the fitted mean is at its limit in "
        f"{_rows_named(data, rows)}. Standard errors are only a rough guide there, and other rows may be "
        "predicted beyond the limit. For ratios, a Poisson model with the log link avoids this."
    )
