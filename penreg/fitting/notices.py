"""What a user must be told about the data and the fit."""

from typing import NamedTuple

import numpy as np

from penreg._messages import ConvergenceWarning, PenregWarning, SeparationWarning, warn
from penreg._typing import Array
from penreg.design.design import Schema
from penreg.fitting.data import ModelData
from penreg.losses.base import Loss
from penreg.solvers.base import Solver
from penreg.solvers.solutions import Solutions, saturation
from penreg.tuning.grid import NEGLIGIBLE_MISFIT
from penreg.tuning.tuned_fit import TunedFit

_ROWS_PER_SHARED = 8  # with an indicator for every 5 rows, an imputed column lost 8%; for every 10, 3%
_GROSS_LOSS = 10  # times the scale squared: about twenty times the mean loss of normal errors


class Notice(NamedTuple):
    text: str
    category: type[Warning] | None = PenregWarning  # None: a line in the summary is enough


def announce(notices: list[Notice]) -> list[str]:
    """Give the warnings, and return the text of every notice."""
    for text, category in notices:
        if category is not None:
            warn(text, category)
    return [notice.text for notice in notices]


def _predictors(data: ModelData, columns: Array) -> Array:
    """Some of the original columns, without the intercept unless it is alone."""
    predictors = columns[data.schema.intercept[columns] == 0]
    return predictors if len(predictors) else columns


def about_imputation(data: ModelData) -> list[Notice]:
    text = (
        "The measures of fit are those of the completed data. Imputed values draw on the response and so "
        "flatter them; validate() says how well the model predicts."
    )
    return [] if data.imputed is None else [Notice(each, None) for each in (*data.imputed.notes, text)]


def about_data(data: ModelData, check_rank: bool) -> list[Notice]:
    sample = data.fitted_sample.with_one_eta
    problem, z, names = sample.problem, sample.standardized, data.schema.names
    notices = [
        Notice(text, SeparationWarning if text.startswith("Separation:") else PenregWarning)
        for text in (*data.notes, *sample.notes)
    ] + about_imputation(data)
    constant = np.flatnonzero((z.sd == 0) & ((z.intercept == 0) | (z.mean == 0)))
    if sample.codes is not None and (ones := z.mean[constant] != 0).any():  # it is meant as the intercept
        first = constant[ones][:1]
        notices.append(Notice(f"The absorbed effects hold the constant, so {data.named(first)} is 0.", None))
        constant = np.setdiff1d(constant, first)
    if len(constant):
        notices.append(
            Notice(f"Constant columns are left out, with the coefficient 0: {data.named(constant)}.")
        )
    if len(unseen := z.source[sample.uninformative & problem.blocks.spread(problem.fixed_at_zero)]):
        notices.append(
            Notice(
                "Some columns are constant within every stratum or risk set, so the baseline hazard takes up "
                f"their effects. They are left out, with the coefficient 0: {data.named(unseen)}."
            )
        )
    if z.copies:
        pairs = [f"{names[j]!r} of {names[twin]!r}" for j, twin in list(z.copies.items())[:10]]
        fate = "they are left out" if sample.drops_copies else "the penalty shares one effect among them"
        more = f" and {len(z.copies) - 10} more" * (len(z.copies) > 10)
        notices.append(
            Notice(f"Some columns are copies or multiples of others ({', '.join(pairs)}{more}); {fate}.")
        )
    if check_rank and problem.is_checked_for_rank:
        aliased = [
            (z.source[j], z.source[others])
            for j, others in problem.aliased.items()
            if z.source[j] not in z.copies
        ]
        if aliased:
            where = " within the risk sets" * problem.likelihood.has_risk_sets
            found = "; ".join(f"{names[j]!r} of {data.named(others)}" for j, others in aliased[:5])
            fate = "leaves such a column out" + " unless bounds need it" * (problem.bounds is not None)
            notices.append(
                Notice(
                    f"Some columns are exact linear combinations of others{where} "
                    f"({found}{'; and more' * (len(aliased) > 5)}). The data cannot tell their effects "
                    f"apart, and an unpenalized fit {fate}."
                )
            )
    if np.count_nonzero(z.intercept) > 1:
        notices.append(
            Notice(
                f"{data.named(np.flatnonzero(z.intercept))} stand in for the intercept and are not "
                "penalized.",
                None,
            )
        )
    if (loss := data.sample.raw_loss).nobs < (data.sample.count - data.sample.repeats) * (1 - 1e-9):
        notices.append(
            Notice(
                f"freq_weights add up to {loss.nobs:g}, fewer than the rows, and are taken as the "
                "sample size. For relative or sampling weights use var_weights."
            )
        )
    return notices


def about_path(data: ModelData, path: Solutions, must_warn: bool) -> list[Notice]:
    if path.stop_reason is None:
        return []
    text = f"The path ends early: {path.stop_reason}."
    problem = data.fitted_sample.problem
    if len(path.diverging) and problem.is_narrow:
        culprits = data.named(_predictors(data, data.fitted_sample.columns_of(path.diverging)))
        text += f" There the outcome is separated by {culprits}."
        if data.may_add_jeffreys or problem.likelihood.has_classes:
            text += " The default fit() gives such columns a finite estimate."
        return [Notice(text, SeparationWarning)]
    return [Notice(text, PenregWarning if must_warn else None)]


def about_path_alone(data: ModelData, solver: Solver, path: Solutions, user_grid: bool) -> list[Notice]:
    """For `fit_path`, which chooses no fit."""
    notices = about_data(data, solver.method != "cd") + about_path(data, path, user_grid)
    if failures := int(solver.failures(path).sum()):
        notices.append(not_converged(failures, "on the path"))
    if path.stop_reason is None:
        notices += separation(data, solver.diverging(path.lams[-1], path.coef(-1, solver.problem.p)))
    return notices


def not_converged(count: int, where: str) -> Notice:
    return Notice(f"{count} fits {where} did not converge; raise maxiter.", ConvergenceWarning)


def separation(data: ModelData, diverging: Array) -> list[Notice]:
    if len(diverging) == 0:
        return []
    firth = "use the default fit(), " if data.sample.loss.nuisance_df else "give the model firth=True, "
    firth *= data.may_add_jeffreys
    text = (
        f"{_separation_along(data, data.fitted_sample.columns_of(diverging))} and no standard error is "
        f"given. Drop or merge those columns, {firth}or use a penalty that keeps shrinking, such as 'lasso' "
        "or SCAD(l1_ratio=0.9)."
    )
    return [Notice(text, SeparationWarning)]


def _separation_along(data: ModelData, diverging: Array) -> str:
    columns = data.named(_predictors(data, diverging))
    return f"Separation: the likelihood rises forever along {columns}, so no finite estimate exists"


def _about_remedies(data: ModelData, tuned: TunedFit) -> list[Notice]:
    notices = [Notice(text, None) for text in (tuned.left_gcv, tuned.for_clusters) if text]
    if len(tuned.kept_finite):
        along = _separation_along(data, data.fitted_sample.columns_of(tuned.kept_finite))
        text = (
            f"{along} without a penalty. The sizes of those effects are the penalty's, more than the data's."
        )
        notices.append(Notice(text, SeparationWarning))
    if len(tuned.remedied):
        notices.append(jeffreys_added(data, data.fitted_sample.columns_of(tuned.remedied)))
    return notices


def jeffreys_added(data: ModelData, diverging: Array) -> Notice:
    return Notice(
        f"{_separation_along(data, diverging)}. Jeffreys' term (Firth's correction) was added to give one; "
        "the data show the signs of those effects better than their sizes.",
        SeparationWarning,
    )


def about_fit(data: ModelData, tuned: TunedFit, user_grid: bool, named_method: bool) -> list[Notice]:
    fit, solver, diverging = tuned.fit, tuned.solver, tuned.diverging
    problem, optimality = solver.problem, fit.violations[0] / solver.problem.gradient_scale
    notices = separation(data, diverging)
    # A table of counts may well be fitted exactly, and still has errors.
    is_a_table = (
        fit.lams[0] == 0 and problem.likelihood.knows_dispersion and not problem.likelihood.has_events
    )
    if (
        not (notices or is_a_table or problem.likelihood.has_jeffreys)
        and problem.can_interpolate
        and (found := saturation(problem, fit, solver.selects))
    ):
        notices.append(Notice(f"The fit is saturated ({found[1]}); use a larger lambda."))
    if solver.is_k_step and fit.lams[0] > 0:
        text = f"This is the {fit.steps[0]}-step estimator"
        if optimality > solver.tol:
            text += (
                f": it did not converge to a stationary point (optimality {optimality:.1e}); leave out "
                f"maxiter for one"
            )
        notices.append(
            Notice(text + ".", None if named_method or optimality <= solver.tol else ConvergenceWarning)
        )
    elif optimality > solver.tol and not len(diverging):
        text = (
            f"The fit did not converge: optimality is {optimality:.1e} after {fit.steps[0]} steps, above "
            f"tol={solver.tol:g}."
        )
        notices.append(Notice(text + " Raise maxiter, or try the other method.", ConvergenceWarning))
    notices += _about_remedies(data, tuned) + _about_loadings(data, tuned) + _about_folds(data, tuned)
    notices += _about_shared_coefficients(data, tuned)
    notices += map(Notice, data.outcome.doubts(data.sample, tuned.coef))
    if tuned.how.startswith(("AIC", "BIC", "EBIC")):
        notices += _about_weights_as_trials(data.sample.raw_loss)
    if tuned.failures and not len(tuned.remedied):
        notices.append(not_converged(tuned.failures, "at other lambdas or in the folds"))
    if tuned.criteria is not None and not (len(tuned.remedied) or len(tuned.kept_finite)):
        path = tuned.criteria.solutions
        notices += about_path(data, path, False) if not len(diverging) else []
        notices += _about_edge(tuned, path, user_grid)
    if tuned.how == "GCV" and problem.likelihood.is_robust and problem.likelihood.scale:
        notices += _about_outliers(problem.likelihood.scale, fit.values[0])
    if solver.method == "best_subset" and not problem.likelihood.convex:
        notices.append(
            Notice("This loss has several minima, so the search for the best subset is not exact.", None)
        )
    return notices


def _about_shared_coefficients(data: ModelData, tuned: TunedFit) -> list[Notice]:
    likelihood, count = tuned.solver.problem.likelihood, np.count_nonzero(tuned.coef)
    if data.imputed is None or count * _ROWS_PER_SHARED < likelihood.nobs * likelihood.etas_per_row:
        return []
    text = (
        f"The imputations share {count} coefficients, which is many for the rows. That pulls those of the "
        "variables with gaps towards 0. debiased() fits each imputation by itself."
    )
    return [Notice(text, None)]


def _about_folds(data: ModelData, tuned: TunedFit) -> list[Notice]:
    imputed = data.imputed
    if imputed is None or tuned.folds is None or not imputed.misleads_folds(data.schema, data.rows.used):
        return []
    if imputed.gaps is not None:
        return [Notice("Each training fold was imputed anew, from its own rows.", None)]
    text = (
        "The training folds' imputed values were drawn with the held-out responses too. With so many gaps, "
        "cross-validation therefore keeps noise columns. 'bic' is less affected, and missing='impute' "
        "imputes each fold anew."
    )
    return [Notice(text, None)]


def _about_loadings(data: ModelData, tuned: TunedFit) -> list[Notice]:
    loadings = tuned.loadings
    if loadings is None or not loadings.any():
        return []
    active = data.fitted_sample.columns_of(tuned.solver.problem.active(tuned.coef))
    selected = np.intersect1d(active, np.flatnonzero(loadings))
    shown = ", ".join(f"{data.schema.names[j]!r} {loadings[j]:.3g}" for j in selected[:8])
    shown += f" and {len(selected) - 8} more" * (len(selected) > 8)
    text = (
        f"Each column is penalized at lambda times its loading, from {loadings[loadings > 0].min():.3g} to "
        f"{loadings.max():.3g}."
    )
    return [Notice(text + f" The selected columns have {shown}." * bool(shown), None)]


def _about_weights_as_trials(loss: Loss) -> list[Notice]:
    if not (loss.has_unknown_totals and loss.weights_count_trials):
        return []
    return [
        Notice(
            "var_weights look like numbers of trials, but they count only in relation to each other, so the "
            "criterion selects too little. Give the response as successes + failures."
        )
    ]


def _is_the_full_fit(tuned: TunedFit, path: Solutions, user_grid: bool) -> bool:
    """Whether nothing lies beyond the end of the grid."""
    problem = tuned.solver.problem
    if path.lams[-1] == 0:
        return True
    if problem.can_interpolate or path.stop_reason is not None:
        return False
    if not user_grid:  # the default grid of a tall problem ends at nearly the full fit
        return tuned.reached_end or tuned.fit.sizes(problem)[0] >= len(problem.usable)
    if not (problem.is_checked_for_rank and problem.has_ordinary_fit):
        return False
    shortfall = problem.likelihood.misfit(tuned.fit.values[0]) - problem.likelihood.misfit(
        np.asarray(problem.unpenalized.value)
    )
    return bool(shortfall < NEGLIGIBLE_MISFIT)


def _about_edge(tuned: TunedFit, path: Solutions, user_grid: bool) -> list[Notice]:
    problem, lam = tuned.solver.problem, tuned.fit.lams[0]
    if tuned.at_edge:
        if _is_the_full_fit(tuned, path, user_grid):
            return []
        text = (
            f"The minimum of {tuned.how} is at the edge of the grid, the smallest lambda that could be "
            "compared. Try other lams, or another rule for lam."
        )
        is_said_already = len(path.diverging) and problem.is_narrow
        return [Notice(text, None if is_said_already else PenregWarning)]
    if (
        user_grid
        and len(path.lams) > 1
        and lam == path.lams[0]
        and path.sizes(problem)[0] > len(problem.free)
    ):
        return [
            Notice(
                f"The minimum of {tuned.how} is at the edge of the grid, its largest lambda. Try larger lams."
            )
        ]
    return []


def _about_outliers(scale: float, mean_loss: float) -> list[Notice]:
    if mean_loss <= _GROSS_LOSS * scale**2:
        return []
    return [
        Notice(
            "Gross outliers make up most of the deviance, so GCV may select too little. lam='bic' "
            "ignores their size."
        )
    ]


def counted(schema: Schema, counts: Array) -> str:
    """The columns that something happened to, with how often."""
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    rest = f", and {len(order) - 8} more" * (len(order) > 8)
    return ", ".join(f"{schema.names[j]!r} in {counts[j]}" for j in order[:8]) + rest
