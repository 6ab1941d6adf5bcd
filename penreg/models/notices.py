"""What a user must be told about the data and the fit."""

from typing import Any, NamedTuple

import numpy as np

from penreg._messages import ConvergenceWarning, PenregWarning, SeparationWarning, listing, warn
from penreg._typing import Array
from penreg.solvers.solutions import Solutions, saturation
from penreg.tuning.procedure import Choice

_LARGEST_RANK_CHECK = 1000


class Notice(NamedTuple):
    text: str
    category: type[Warning] | None = PenregWarning  # None: a line in the summary is enough


def announce(notices: list[Notice]) -> None:
    for text, category in notices:
        if category is not None:
            warn(text, category)


def _named(model: Any, columns: Any) -> str:
    return listing(model._schema.names[j] for j in columns)


def _slopes(model: Any, columns: Array) -> Array:
    """The original columns behind some of the solvers', without the intercept unless it is alone."""
    original = model._sample.standardized.source[columns]
    slopes = original[model._schema.unit[original] == 0]
    return slopes if len(slopes) else original


def about_data(model: Any, check_rank: bool) -> list[Notice]:
    sample = model._sample
    problem, z, names = sample.problem, sample.standardized, model._schema.names
    notices = [Notice(text) for text in (*model._notes, *sample.notes)]
    constant = np.flatnonzero((z.sd == 0) & ((z.unit == 0) | (z.mean == 0)))
    if len(constant):
        notices.append(
            Notice(f"Constant columns are left out, with the coefficient 0: {_named(model, constant)}.")
        )
    if z.copies:
        pairs = [f"{names[j]!r} of {names[twin]!r}" for j, twin in list(z.copies.items())[:10]]
        fate = "they are left out" if sample.hold_copies else "the penalty shares one effect among them"
        more = f" and {len(z.copies) - 10} more" * (len(z.copies) > 10)
        notices.append(
            Notice(f"Some columns are copies or multiples of others ({', '.join(pairs)}{more}); {fate}.")
        )
    if check_rank and not problem.can_interpolate and len(problem.usable) <= _LARGEST_RANK_CHECK:
        aliased = [
            (z.source[j], z.source[others])
            for j, others in problem.aliased.items()
            if z.source[j] not in z.copies
        ]
        if aliased:
            found = "; ".join(f"{names[j]!r} of {_named(model, others)}" for j, others in aliased[:5])
            notices.append(
                Notice(
                    "Some columns are exact linear combinations of others "
                    f"({found}{'; and more' * (len(aliased) > 5)}). The data cannot tell their effects "
                    "apart, and an unpenalized fit leaves such a column out."
                )
            )
    if np.count_nonzero(z.unit) > 1:
        notices.append(
            Notice(
                f"{_named(model, np.flatnonzero(z.unit))} stand in for the intercept and are not penalized.",
                None,
            )
        )
    if sample.raw_loss.nobs < len(sample.rows) * (1 - 1e-9):
        notices.append(
            Notice(
                f"freq_weights add up to {sample.raw_loss.nobs:g}, fewer than the rows, and are taken as the "
                "sample size. For relative or sampling weights use var_weights."
            )
        )
    return notices


def about_path(model: Any, path: Solutions, must_warn: bool) -> list[Notice]:
    if path.stop_reason is None:
        return []
    text = f"The path ends early: {path.stop_reason}."
    problem = model._sample.problem
    if len(path.diverging) and problem.n_predictors <= problem.loss.nobs / 2:
        culprits = _named(model, _slopes(model, path.diverging))
        return [Notice(f"{text} There the outcome is separated by {culprits}.", SeparationWarning)]
    return [Notice(text, PenregWarning if must_warn else None)]


def not_converged(count: int, where: str) -> Notice:
    return Notice(f"{count} fits {where} did not converge; raise maxiter.", ConvergenceWarning)


def separation(model: Any, diverging: Array) -> list[Notice]:
    if len(diverging) == 0:
        return []
    text = (
        f"Separation: the likelihood rises forever along {_named(model, _slopes(model, diverging))}, so no "
        "finite estimate exists and no standard error is given. Drop or merge those columns, or use a "
        "penalty that keeps shrinking, such as 'lasso' or SCAD(l1_ratio=0.9)."
    )
    return [Notice(text, SeparationWarning)]


def about_fit(
    model: Any, choice: Choice, diverging: Array, user_grid: bool, asked_for_lqa: bool
) -> list[Notice]:
    fit, method, estimator = choice.fit, choice.method, choice.estimator
    problem, optimality = method.problem, fit.violations[0] / method.problem.gradient_scale
    notices = separation(model, diverging)
    if not notices and problem.can_interpolate and (found := saturation(problem, fit, method.selects)):
        notices.append(Notice(f"The fit is saturated ({found[1]}); use a larger lambda."))
    if estimator.is_k_step and fit.lams[0] > 0:
        text = f"This is the {estimator.maxiter}-step estimator"
        if optimality > estimator.tol:
            text += (
                f": it did not converge to a stationary point (optimality {optimality:.1e}); leave out "
                f"maxiter for one"
            )
        notices.append(
            Notice(text + ".", None if asked_for_lqa or optimality <= estimator.tol else ConvergenceWarning)
        )
    elif optimality > estimator.tol and not len(diverging):
        text = (
            f"The fit did not converge: optimality is {optimality:.1e} after {fit.steps[0]} steps, above "
            f"tol={estimator.tol:g}."
        )
        notices.append(Notice(text + " Raise maxiter, or try the other method.", ConvergenceWarning))
    if choice.failures:
        notices.append(not_converged(choice.failures, "at other lambdas or in the folds"))
    if choice.criteria is not None:
        path = choice.criteria.solutions
        notices += about_path(model, path, False) if not len(diverging) else []
        notices += _about_edge(choice, path, user_grid)
    if choice.how == "GCV" and problem.loss.shifts_with_eta and not problem.loss.quadratic:
        notices += _about_outliers(choice)
    if estimator.method == "best_subset" and not problem.loss.convex:
        notices.append(
            Notice("This loss has several minima, so the search for the best subset is not exact.", None)
        )
    return notices


def _about_edge(choice: Choice, path: Solutions, user_grid: bool) -> list[Notice]:
    problem, lam = choice.method.problem, choice.fit.lams[0]
    if choice.at_edge:
        # The default grid of a tall problem ends at nearly the full fit, so nothing lies beyond.
        complete = (
            not user_grid and not problem.can_interpolate and path.stop_reason is None and choice.reached_end
        )
        text = (
            f"The minimum of {choice.how} is at the edge of the grid, the smallest lambda that could be "
            f"compared"
        )
        if complete or path.lams[-1] == 0:
            return [Notice(text + ": nearly the full fit.", None)]
        return [
            Notice(
                text + ". Try other lams, or another rule for lam.",
                None
                if len(path.diverging) and problem.n_predictors <= problem.loss.nobs / 2
                else PenregWarning,
            )
        ]
    if (
        user_grid
        and len(path.lams) > 1
        and lam == path.lams[0]
        and path.sizes(problem)[0] > len(problem.free)
    ):
        return [
            Notice(
                f"The minimum of {choice.how} is at the edge of the grid, its largest lambda. Try "
                f"larger lams."
            )
        ]
    return []


def _about_outliers(choice: Choice) -> list[Notice]:
    problem = choice.method.problem
    loss, eta = problem.loss, problem.X.times(choice.fit.coef(0, problem.X.p))
    each = loss.unit(loss.with_offset(eta))[0]
    if loss.weights @ each <= 10 * loss.likelihood_scale(0.0):
        return []
    return [
        Notice(
            "Gross outliers make up most of the deviance, so GCV may select too little. lam='bic' "
            "ignores their size."
        )
    ]
