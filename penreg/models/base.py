"""What the models share: reading the data, and the ways to fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

from penreg._docstrings import filled
from penreg._messages import choose, flag, lists_its_arguments
from penreg._released_pickles import released_data
from penreg._threads import one_blas_thread, one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.design.design import Schema
from penreg.design.formula.read import FormulaSource
from penreg.design.penalty_spec import PenaltySpec, penalty_spec_of, with_bounds
from penreg.fitting import notices, options
from penreg.fitting.absorbed import about_absorbed
from penreg.fitting.imputed_frames import imputed_frames
from penreg.fitting.options import LamOrRule
from penreg.fitting.protocol import DataModel, attached
from penreg.fitting.reading import Missing, read_model_data
from penreg.fitting.values import path_values_of
from penreg.outcomes.base import Outcome
from penreg.partitioned.reading import is_partitioned, read_partitioned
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
Pair: TypeAlias = tuple[float | None, float | None]
Limits: TypeAlias = Mapping[Any, Pair] | Pair | None
ONLY_LINEAR = (
    "absorb works only in a linear model (penreg.ols), where effects can be projected out. Here, add C(g) to "
    "the formula for each effect g, and list it in unpenalized."
)


@one_blas_thread_in_methods
class PenalizedModel(DataModel, Generic[R]):
    """Minimizes the mean loss plus the penalty on the standardized coefficients."""

    _outcome_class: ClassVar[type[Outcome]]
    _results_class: type[R]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "_outcome_class" in vars(cls):
            KINDS[cls._outcome_class] = cls, vars(cls)["_results_class"]

    @one_blas_thread
    def __init__(
        self, outcome: Outcome, endog: ArrayLike | FormulaSource, exog: Frame, penalty: str | Penalty,
        unpenalized: Terms, penalty_weights: PerColumn, penalty_groups: PerColumn, standardize: bool,
        missing: Missing, absorb: Any = None, bounds: Limits = None, **per_row: Column,
    ) -> None:  # fmt: skip
        penalty = as_penalty(penalty)
        if penalty_groups is not None and not penalty._candidates()[0]._needs().has_group_form:
            raise ValueError(
                f"{penalty!r} has no group form. With penalty_groups use 'scad', 'mcp' or 'lasso'."
            )
        given: dict[str, Column] = {name: value for name, value in per_row.items() if value is not None}
        standardize = flag("standardize", standardize)

        def spec_of(schema: Schema) -> PenaltySpec:
            spec = penalty_spec_of(schema, unpenalized, penalty_weights, penalty_groups, standardize)
            return spec if bounds is None else with_bounds(spec, schema, bounds)

        read = read_partitioned if is_partitioned(endog) else read_model_data
        attached(self, read(outcome, endog, exog, given, missing, absorb, penalty, spec_of))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schema" in state:  # pickled by the first release
            attached(self, released_data(self._outcome_class, state))
        else:
            self.__dict__.update(state)

    @classmethod
    @filled
    def from_formula(
        cls, formula: str, data: Frame, subset: ArrayLike | None = None, *, eval_env: Namespace = 0,
        **arguments: Any,
    ) -> Self:  # fmt: skip
        """Build the model from a formula and a data frame.

        The short forms, such as `penreg.ols` and `penreg.glm`, do the same.

        Parameters
        ----------
        $formula_and_data
        $subset_and_eval_env
        **arguments
            Any arguments of the class other than ``endog`` and ``exog``, such as ``penalty``.

        Returns
        -------
        model
            A model of this class, not yet fitted.
        """
        if isinstance(eval_env, Mapping):
            eval_env = EvalEnvironment([eval_env])
        environment = EvalEnvironment.capture(eval_env, reference=1).with_outer_namespace({"np": np})
        build: Callable[..., Self] = cls  # a subclass's constructor starts with endog and exog
        return build(FormulaSource(formula, data, environment, subset), None, **arguments)

    @lists_its_arguments(
        firth="firth is an argument of the model: penreg.logit(formula, data, firth=True).fit().",
        absorb="absorb is an argument of the model: penreg.ols(formula, data, absorb=...).fit().",
    )
    @filled
    def fit(
        self, lam: LamOrRule = "auto", lams: ArrayLike | None = None, method: str = "auto",
        cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None, maxiter: int | None = None,
        tol: float = DEFAULT_TOL, n_jobs: int | None = None,
    ) -> R:  # fmt: skip
        """Choose lambda, and estimate the coefficients and their standard errors.

        A larger lambda shrinks more and selects fewer terms. Below, n is the number of observations
        and p the number of columns.

        Parameters
        ----------
        lam : float, str, CV, Validation, PriorRule or Plugin, default "auto"
            Lambda, or the rule that chooses it.

            - A number is lambda itself, and 0 gives the ordinary fit with no penalty.
            - "gcv" (generalized cross-validation), "aic", "bic" and "ebic" (extended BIC)
              minimize that criterion. GCV often keeps noise columns. To find the terms that
              matter, use "bic", or "ebic" with many columns.
            - "cv" is five-fold cross-validation, and `penreg.CV` sets other folds. With
              ``cov_type="cluster"``, random folds keep the clusters whole.
            - "plugin" takes lambda, and a weight for each column, from theory. It keeps few
              columns, and seldom noise. `penreg.Plugin` sets its options.
            - `penreg.Validation` uses other rows, and `penreg.PriorRule` a formula.
            - "auto" is GCV. Cross-validation takes its place where p >= n, for coordinate-wise
              TCS, where declared clusters would make GCV overfit, and where a binary, multinomial,
              ordinal or survival outcome has too few events; in that last case SCAD and MCP are also
              mixed with a ridge. If the chosen fit has no finite estimate, "auto" adds Jeffreys'
              term (see the model's ``firth``) or, for classes and grades, the ridge.
        $lams_and_method
        $covariance
        $maxiter_and_tol
        n_jobs : int, optional
            How many cross-validation folds are fitted at once; -1 uses every core. It does not
            change the result.

        Returns
        -------
        PenalizedResults
            The results, of the subclass for this kind of model. Start with their ``summary()``.

        See Also
        --------
        fit_path : The fits at every lambda, with none chosen.

        Examples
        --------
        >>> import penreg
        >>> model = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"))
        >>> model.fit().selected
        ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'pgg45']
        >>> res = model.fit("bic", cov_type="HC3")
        >>> print(res.selected, f"{res.lam:.3f}")
        ['lcavol', 'lweight', 'lbph', 'svi'] 0.068
        >>> model.fit(lam=0.3).selected
        ['lcavol']
        """
        data = self._data
        data.own_rows()
        cov_spec = options.cov_spec_of(data, cov_type, cov_kwds)
        clusters = options.declared_clusters(data, cov_kwds)
        search = options.search_of(data, lam, lams, method, maxiter, tol, cov_spec, clusters)
        tuned = search.run(data.fitted_sample, n_jobs)
        return results_of(self._results_class, self, data, search, tuned, cov_spec, method != "auto")

    @lists_its_arguments()
    @filled
    def fit_path(
        self, lams: ArrayLike | None = None, method: str = "auto", maxiter: int | None = None,
        tol: float = DEFAULT_TOL,
    ) -> Path[R]:  # fmt: skip
        """Fit the model at every lambda of a grid, and choose none.

        The path stops early if the fit is about to reproduce the data. Each parameter of the
        penalty must have a single value.

        Parameters
        ----------
        $lams_and_method
        $maxiter_and_tol

        Returns
        -------
        Path
            The coefficients and criteria at each lambda. Its ``at`` method gives full results.

        See Also
        --------
        fit : Choose lambda. Its results keep the path that was searched.

        Examples
        --------
        >>> import penreg
        >>> model = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"), penalty="lasso")
        >>> path = model.fit_path(lams=[0.5, 0.2, 0.05])
        >>> print(path.params[["lcavol", "lweight", "svi"]].round(2))
              lcavol  lweight   svi
        lam
        0.50    0.29     0.00  0.00
        0.20    0.47     0.17  0.35
        0.05    0.52     0.36  0.58
        """
        data = self._data
        if len(data.penalty._candidates()) > 1:
            raise ValueError(
                f"A path needs one penalty, not {data.penalty!r}. Use fit().path for the best of them."
            )
        data.check_unchanged()
        solver = solver_for(options.settings_of(data, method, maxiter, tol), data.fitted_sample.problem)
        criteria = Criteria(solver, solver.path(default_lams(solver) if lams is None else checked_lams(lams)))
        found = notices.about_path_alone(data, solver, criteria.solutions, lams is not None)
        notices.announce(about_absorbed(data) + found)
        return path_of(self._results_class, self, data, path_values_of(data, criteria), criteria)

    def imputed_frames(self) -> list[pd.DataFrame]:
        """Give the data frames that ``missing="impute"`` completed, to inspect or to use again.

        Compare the imputed values with the observed ones before you trust a fit. `penreg.Imputations`
        passes these frames to another model.

        Returns
        -------
        list of pandas.DataFrame
            For each imputation, a copy of the rows that the model uses, with the gaps of its
            variables filled.

        Examples
        --------
        >>> import penreg
        >>> pbc = penreg.datasets.load("pbc")
        >>> frames = penreg.ols("albumin ~ age + copper", pbc, missing="impute").imputed_frames()
        >>> print(len(frames), pbc["copper"].isna().sum(), frames[0]["copper"].isna().sum())
        10 108 0
        """
        return imputed_frames(self._data)

    def _fit_subset(self, kind: str, criterion: str, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> R:
        data = self._data
        data.own_rows()
        if not data.sample.loss.quadratic:
            data.require_single_rows("A search of subsets, outside least squares,", "fit('bic'), and refit()")
        cov_spec = options.cov_spec_of(data, cov_type, cov_kwds)
        search = SubsetSearch(kind, choose("criterion", criterion, INFORMATION_CRITERIA))
        return results_of(self._results_class, self, data, search, search.run(data.fitted_sample), cov_spec)

    @filled
    def fit_best_subset(
        self, criterion: str = "bic", cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None
    ) -> R:
        """Find the subset of columns with the lowest criterion, and fit it with no penalty.

        The search is exact, by branch and bound, and each further column can double its time. It
        takes up to 40 candidates in a linear model of full rank without bounds, and 25 otherwise. The
        ``unpenalized`` terms are always kept, and each of the ``penalty_groups`` is one candidate.

        Parameters
        ----------
        $criterion
        $covariance

        Returns
        -------
        PenalizedResults
            The results, with 0 for the coefficients outside the subset. Their standard errors take
            the selection as given.

        See Also
        --------
        fit_stepwise : A quicker search, which may miss the best subset.

        Examples
        --------
        >>> import penreg
        >>> model = penreg.ols("y ~ .", penreg.datasets.load("diabetes"))
        >>> model.fit_best_subset("bic").selected
        ['sex', 'bmi', 'bp', 's3', 's5']
        """
        return self._fit_subset("best_subset", criterion, cov_type, cov_kwds)

    @filled
    def fit_stepwise(
        self, direction: str = "backward", criterion: str = "bic", cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> R:  # fmt: skip
        """Select columns one step at a time, and fit them with no penalty.

        Each step makes the one change that lowers the criterion most, until none does. The
        ``unpenalized`` terms are always kept, and each of the ``penalty_groups`` moves as a whole.

        Parameters
        ----------
        direction : {"backward", "forward", "both"}, default "backward"
            "backward" drops columns from the full model, and "forward" adds them to the empty one.
            "both" may drop or add at each step. It starts from the full model, or from the empty
            one if there are too few rows for that.
        $criterion
        $covariance

        Returns
        -------
        PenalizedResults
            The results, with 0 for the coefficients that were left out. Their standard errors take
            the selection as given.

        See Also
        --------
        fit_best_subset : An exact search.

        Examples
        --------
        >>> import penreg
        >>> model = penreg.ols("y ~ .", penreg.datasets.load("diabetes"))
        >>> model.fit_stepwise("forward", "aic").selected
        ['sex', 'bmi', 'bp', 's1', 's2', 's5']
        """
        direction = choose("direction", direction, ("backward", "forward", "both"))
        return self._fit_subset(direction, criterion, cov_type, cov_kwds)
