"""What the models share: reading the data, and the ways to fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

from penreg._messages import choose, flag, lists_its_arguments
from penreg._released_pickles import released_data
from penreg._typing import Column, Frame
from penreg.design.arrays import read_arrays
from penreg.design.formula.read import FormulaSource, read_formula
from penreg.design.penalty_spec import penalty_spec_of
from penreg.fitting import notices, options
from penreg.fitting.data import ModelData
from penreg.fitting.options import Lam
from penreg.fitting.protocol import DataModel, attached
from penreg.fitting.values import path_values_of
from penreg.outcomes.base import Outcome
from penreg.penalties.base import Penalty, as_penalty
from penreg.results.base import KINDS, R, path_of, results_of
from penreg.results.path import Path
from penreg.solvers.base import DEFAULT_TOL
from penreg.solvers.choose import solver_for
from penreg.tuning.criteria import INFORMATION_CRITERIA, Criteria
from penreg.tuning.grid import checked_lams, default_lams
from penreg.tuning.search import SubsetSearch

Terms: TypeAlias = Hashable | Sequence[Hashable] | None
Namespace: TypeAlias = int | Mapping[str, Any] | EvalEnvironment
PerColumn: TypeAlias = Mapping[Hashable, Any] | ArrayLike | None


class PenalizedModel(DataModel, Generic[R]):
    """Minimizes the mean loss plus the penalty on the standardized coefficients.

    penalty : a name such as "scad" or "lasso", or a penalty object.
    unpenalized : terms or columns kept in the model unshrunk. The intercept always is.
    penalty_weights : a dict by name, or a sequence; coefficient j is penalized at w_j * lam.
    penalty_groups : "terms" keeps or drops each formula term whole; or one label for each column.
    standardize : whether the penalty sees the columns scaled to variance 1.
    freq_weights, var_weights, offset : an array, a Series (matched by index) or a column name.
    missing : "drop" (the default for formulas) or "raise" (the default for arrays).
    """

    _outcome_class: ClassVar[type[Outcome]]
    _results_class: type[R]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "_outcome_class" in vars(cls):
            KINDS[cls._outcome_class] = cls, vars(cls)["_results_class"]

    def __init__(
        self, outcome: Outcome, endog: ArrayLike | FormulaSource, exog: Frame, penalty: str | Penalty,
        unpenalized: Terms, penalty_weights: PerColumn, penalty_groups: PerColumn, standardize: bool,
        missing: str | None, **per_row: Column,
    ) -> None:  # fmt: skip
        penalty = as_penalty(penalty)
        if penalty_groups is not None and not penalty._candidates()[0]._needs().has_group_form:
            raise ValueError(
                f"{penalty!r} has no group form. With penalty_groups use 'scad', 'mcp' or 'lasso'."
            )
        given: dict[str, Column] = {name: value for name, value in per_row.items() if value is not None}
        missing = None if missing is None else choose("missing", missing, ("drop", "raise"))
        if isinstance(endog, FormulaSource):
            design = read_formula(endog, given, missing or "drop", outcome.has_intercept)
        else:
            design = read_arrays(endog, exog, given, missing or "raise")
        schema = design.schema
        if not outcome.has_intercept:
            schema.intercept = np.zeros_like(schema.intercept)
        spec = penalty_spec_of(
            schema, unpenalized, penalty_weights, penalty_groups, flag("standardize", standardize)
        )
        observations = outcome.observe(design, training=True)
        outcome.check(observations.weighted()[0], design.response_label)
        attached(
            self,
            ModelData(
                outcome, schema, spec, penalty, observations, design.rows, design.notes, design.fingerprint
            ),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schema" in state:  # pickled by the first release
            attached(self, released_data(self._outcome_class, state))
        else:
            self.__dict__.update(state)

    @classmethod
    def from_formula(
        cls, formula: str, data: Frame, subset: ArrayLike | None = None, *, eval_env: Namespace = 0,
        **arguments: Any,
    ) -> Self:  # fmt: skip
        """The model of a patsy formula, in which `.` stands for every column not otherwise used.

        `subset` picks rows by a mask or by index labels. Other names in the formula are looked up in the
        caller's namespace, or `eval_env` frames above it, or in `eval_env` if that is a dict.
        """
        if isinstance(eval_env, Mapping):
            eval_env = EvalEnvironment([eval_env])
        environment = EvalEnvironment.capture(eval_env, reference=1).with_outer_namespace({"np": np})
        build: Callable[..., Self] = cls  # a subclass's constructor starts with endog and exog
        return build(FormulaSource(formula, data, environment, subset), None, **arguments)

    @lists_its_arguments(
        firth="firth is an argument of the model: penreg.logit(formula, data, firth=True).fit()."
    )
    def fit(
        self, lam: Lam = "auto", lams: ArrayLike | None = None, method: str = "auto",
        cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None, maxiter: int | None = None,
        tol: float = DEFAULT_TOL, n_jobs: int | None = None,
    ) -> R:  # fmt: skip
        """Choose lambda, and fit.

        lam : a number (0 is the ordinary fit); "gcv", "aic", "bic", "ebic" or "cv"; or a CV, Validation or
            PriorRule object. "auto" is GCV. It is CV where p >= n, and where a binary or survival outcome has
            too few events for GCV; and it adds Jeffreys' term if the chosen fit has no finite estimate.
        lams : the grid to search, in place of the default.
        method : "lqa", "cd" or "onestep". "auto" is LQA where p <= n/2 and p <= 200, else "cd".
        cov_type : "sandwich", "nonrobust", "HC1", "HC3", "cluster" or "HAC", with options in `cov_kwds`.
        maxiter : the most steps at one lambda. With LQA, k up to 20 gives the k-step estimator.
        tol : the `optimality` at which a fit counts as converged.
        n_jobs : how many cross-validation folds run at once.
        """
        data = self._data
        data.own_rows()
        cov_spec = options.cov_spec_of(data, cov_type, cov_kwds)
        search = options.search_of(data, lam, lams, method, maxiter, tol)
        tuned = search.run(data.fitted_sample, n_jobs)
        return results_of(self._results_class, self, data, search, tuned, cov_spec, method != "auto")

    @lists_its_arguments()
    def fit_path(
        self, lams: ArrayLike | None = None, method: str = "auto", maxiter: int | None = None,
        tol: float = DEFAULT_TOL,
    ) -> Path[R]:  # fmt: skip
        """The fits at every lambda of a grid, with none chosen."""
        data = self._data
        if len(data.penalty._candidates()) > 1:
            raise ValueError(
                f"A path needs one penalty, not {data.penalty!r}. Use fit().path for the best of them."
            )
        data.check_unchanged()
        solver = solver_for(options.settings_of(data, method, maxiter, tol), data.fitted_sample.problem)
        criteria = Criteria(solver, solver.path(default_lams(solver) if lams is None else checked_lams(lams)))
        notices.announce(notices.about_path_alone(data, solver, criteria.solutions, lams is not None))
        return path_of(self._results_class, self, data, path_values_of(data, criteria), criteria)

    def _fit_subset(self, kind: str, criterion: str, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> R:
        data = self._data
        data.own_rows()
        cov_spec = options.cov_spec_of(data, cov_type, cov_kwds)
        search = SubsetSearch(kind, choose("criterion", criterion, INFORMATION_CRITERIA))
        return results_of(self._results_class, self, data, search, search.run(data.fitted_sample), cov_spec)

    def fit_best_subset(
        self, criterion: str = "bic", cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None
    ) -> R:
        """The unpenalized fit of the subset with the lowest "aic", "bic" or "ebic", by branch and bound."""
        return self._fit_subset("best_subset", criterion, cov_type, cov_kwds)

    def fit_stepwise(
        self, direction: str = "backward", criterion: str = "bic", cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> R:  # fmt: skip
        """The unpenalized fit at which "backward", "forward" or "both" selection stops."""
        direction = choose("direction", direction, ("backward", "forward", "both"))
        return self._fit_subset(direction, criterion, cov_type, cov_kwds)
