"""What the four models share: reading data, the ways to fit, and statsmodels' protocol."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from penreg._messages import choose, flag, reject_unknown
from penreg._typing import Array
from penreg.design.arrays import read_arrays
from penreg.design.design import Schema, fingerprint_of
from penreg.design.formula.read import FormulaSource, read_formula
from penreg.design.new_data import any_rows, other_rows
from penreg.design.observations import Data, Observations, finite_numbers, row_numbers
from penreg.design.penalty_spec import PenaltySpec, penalty_spec_of
from penreg.design.rows import Rows
from penreg.fitting import options
from penreg.inference.independence import Spread, spread_of_counts
from penreg.losses.base import Loss
from penreg.objective.matrix import Matrix
from penreg.penalties import Penalty
from penreg.penalties.base import as_penalty
from penreg.results.base import PenalizedResults, PenalizedResultsWrapper, results_of
from penreg.results.path import Path
from penreg.solvers.problem import LARGEST_RANK_CHECK
from penreg.tuning.criteria import INFORMATION_CRITERIA
from penreg.tuning.grid import checked_lams
from penreg.tuning.rules import CV, Validation
from penreg.tuning.sample import Calibration, Sample
from penreg.tuning.search import SubsetSearch

_SHARED_ARGUMENTS = (
    "penalty", "unpenalized", "penalty_weights", "penalty_groups", "standardize",
    "freq_weights", "var_weights", "offset", "missing",
)  # fmt: skip


class PenalizedModel(LikelihoodModel):
    """Minimizes the mean loss plus the penalty on the standardized coefficients.

    penalty : a name such as "scad" or "lasso", or a penalty object.
    unpenalized : terms or columns kept in the model unshrunk. The intercept always is.
    penalty_weights : a dict by name, or a sequence; coefficient j is penalized at w_j * lam.
    penalty_groups : "terms" keeps or drops each formula term whole; or one label for each column.
    standardize : whether the penalty sees the columns scaled to variance 1.
    freq_weights, var_weights, offset : an array, a Series (matched by index) or a column name.
    missing : "drop" (the default for formulas) or "raise" (the default for arrays).
    """

    _results_class: ClassVar[type[PenalizedResults]] = PenalizedResults
    _own_arguments: ClassVar[tuple[str, ...]] = ()
    _saved_settings: ClassVar[tuple[str, ...]] = ()
    _has_intercept: ClassVar[bool] = True
    _title = "Penalized regression"
    _default_cv: CV | None = None  # penreg.sklearn sets the folds of "auto" and "cv"
    _has_jeffreys_term: Any = False
    firth: bool | None = None
    _ratio: str | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        penalty: str | Penalty = "scad",
        unpenalized: Any = None,
        penalty_weights: Any = None,
        penalty_groups: Any = None,
        standardize: bool = True,
        freq_weights: Any = None,
        var_weights: Any = None,
        offset: Any = None,
        missing: str | None = None,
        **others: Any,
    ) -> None:
        reject_unknown(others, (*_SHARED_ARGUMENTS, *self._own_arguments))
        chosen = as_penalty(penalty)
        if penalty_groups is not None and not chosen._candidates()[0]._needs().has_group_form:
            raise ValueError(
                f"{chosen!r} has no group form. With penalty_groups use 'scad', 'mcp' or 'lasso'."
            )
        given = {"freq_weights": freq_weights, "var_weights": var_weights, "offset": offset, **others}
        given = {name: value for name, value in given.items() if value is not None}
        missing = None if missing is None else choose("missing", missing, ("drop", "raise"))
        if isinstance(endog, FormulaSource):
            design = read_formula(endog, given, missing or "drop", self._has_intercept)
        else:
            design = read_arrays(endog, exog, given, missing or "raise")
        schema = design.schema
        if not self._has_intercept:
            schema.intercept = np.zeros_like(schema.intercept)
        penalty_spec = penalty_spec_of(
            schema, unpenalized, penalty_weights, penalty_groups, flag("standardize", standardize)
        )
        self._schema = schema
        observations = self._observe(design.X, design.response, design.extras, design.rows, training=True)
        self._assemble(
            schema, penalty_spec, chosen, observations, design.rows, design.notes, design.fingerprint
        )
        self._check_response(observations.weighted()[0])

    def _assemble(
        self,
        schema: Schema,
        penalty_spec: PenaltySpec,
        penalty: Penalty,
        observations: Observations | None,
        rows: Rows,
        notes: list[str],
        fingerprint: Array | None = None,
    ) -> None:
        self._schema, self._penalty_spec, self.penalty, self._observations = (
            schema,
            penalty_spec,
            penalty,
            observations,
        )
        self._rows, self._notes, self._fingerprint = rows, notes, fingerprint
        if schema.formula is not None:
            self.formula = schema.formula
        super().__init__(None, None, hasconst=bool(schema.intercept.any()))

    def _handle_data(self, *_: Any, **__: Any) -> Data:
        return Data(self._schema, self._observations, self._rows)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = 0, **arguments: Any
    ) -> Self:
        """The model of a patsy formula, in which `.` stands for every column not otherwise used.

        `subset` picks rows by a mask or by index labels. Other names in the formula are looked up in the
        caller's namespace, or `eval_env` frames above it, or in `eval_env` if that is a dict.
        """
        if isinstance(eval_env, Mapping):
            eval_env = EvalEnvironment([eval_env])
        environment = EvalEnvironment.capture(eval_env, reference=1).with_outer_namespace({"np": np})
        return cls(FormulaSource(formula, data, environment, subset), None, **arguments)

    # What each model defines.

    def _observe(
        self, X: Any, response: list[pd.Series], extras: dict[str, pd.Series], rows: Rows, training: bool
    ) -> Observations:
        if len(response) != 1:
            raise ValueError(
                f"The response has {len(response)} columns but this model takes one; put a sum in I(...)."
            )
        return Observations(
            X, finite_numbers(response[0], self._response_label, rows), row_numbers(extras, rows)
        )

    def _check_response(self, observations: Observations) -> None:
        """Raise if there is nothing to estimate."""

    def _loss(self, observations: Observations) -> Loss:
        raise NotImplementedError

    def _held_out_loss(self, observations: Observations) -> Loss:
        return self._loss(observations)

    def _calibration(self) -> Calibration | None:
        return None

    def _mean(self, eta: Array) -> Array:
        return eta

    def _mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def _facts(self) -> list[tuple[str, str]]:
        return []

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without the penalty."""
        raise NotImplementedError

    # The data.

    @property
    def _response_label(self) -> str:
        return f"The response {self._schema.response!r}"

    @property
    def _data(self) -> Observations:
        if self._observations is None:
            raise ValueError("This needs the data, which remove_data() has removed. Fit the model again.")
        return self._observations

    @cached_property
    def _sample(self) -> Sample:
        observations, rows = self._data.weighted()
        hold_copies = not any(each._needs().shares_among_copies for each in self.penalty._candidates())
        columns, outcomes = len(self._schema.names), len(rows) * (1 + ("trials" in observations.arrays))
        if self.firth and columns > min(outcomes, LARGEST_RANK_CHECK):
            raise ValueError(
                f"firth=True needs the information of all {columns} columns, and so no more of them than "
                f"rows, and at most {LARGEST_RANK_CHECK}. Leave it out: where the selected columns separate "
                "the outcome, the default fit() adds Jeffreys' term for those alone."
            )
        loss, calibration = self._loss(observations), self._calibration()
        return Sample(
            observations.X,
            loss,
            self._penalty_spec,
            rows,
            hold_copies,
            calibration,
            jeffreys=bool(self.firth),
        )

    @cached_property
    def _spread(self) -> Spread:
        is_grouped = self._sample.raw_loss.trials is not None
        return spread_of_counts(self._sample) if is_grouped else Spread(False)

    @cached_property
    def _fitted_sample(self) -> Sample:
        """What the solvers are given: binomial counts in long form, unless they vary in some other way."""
        return self._sample.by_trial() if self._spread.trials_are_independent else self._sample

    def _check_unchanged(self) -> None:
        """A large exog is not copied for a path, so make sure that it is still what the model was given."""
        before = self._fingerprint
        if before is not None and not np.allclose(
            fingerprint_of(self._data.X), before, 0, 1e-11 * np.abs(before).max()
        ):
            raise ValueError(
                "exog has been changed in place since the model was built. Build the model again."
            )

    def _own_data(self) -> None:
        """Copy a borrowed exog, so that nothing the caller does later can change a result."""
        if self._fingerprint is not None:
            self._check_unchanged()
            borrowed = self._data.X
            self._data.X = self.exog = self.data.exog = self.data.orig_exog = borrowed.copy(order="K")
            if "_sample" in vars(self) and self._sample.X is borrowed:
                self._sample.adopt(self._data.X)
            self._fingerprint = None

    def _without_data(self) -> Self:
        bare = copy.copy(self)
        bare._assemble(self._schema, self._penalty_spec, self.penalty, None, Rows(0), self._notes)
        return bare

    def __getstate__(self) -> dict[str, Any]:
        """Without what is worked out again when it is needed."""
        return {
            name: value for name, value in vars(self).items() if name not in ("_sample", "_fitted_sample")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__dict__.pop("_sample", None)  # which a format-1 release pickled

    @property
    def _may_add_jeffreys(self) -> bool:
        """Whether separation is left to the default fit to remedy."""
        return self.firth is None and self._has_jeffreys_term

    def _other_rows(self, given: Any) -> Observations:
        """Validation or test data, read as the model's own were."""
        given = given if isinstance(given, Validation) else Validation(given)
        return self._observe(
            *other_rows(self._schema, given.data, given.row_arguments), training=False
        ).weighted()[0]

    def _tested_terms(self) -> dict[Any, Array]:
        """The columns of each penalty group, and of each term outside the groups."""
        groups = {group.name: group.columns for group in self._penalty_spec.groups}
        grouped = {j for columns in groups.values() for j in columns}
        rest = {
            name: np.setdiff1d(columns, list(grouped)) if grouped else columns
            for name, columns in self._schema.term_columns().items()
        }
        terms = {name: columns for name, columns in rest.items() if len(columns)} | groups
        return dict(sorted(terms.items(), key=lambda item: item[1][0]))

    # statsmodels' protocol.

    def _eta(self, params: Any) -> Array:
        values = np.asarray(params, dtype=float)
        if values.shape != (len(self._schema.names),):
            raise ValueError(
                f"params must hold {len(self._schema.names)} numbers, not the shape {values.shape}."
            )
        return self._sample.X @ values

    def _dispersion(self, params: Any) -> float:
        loss = self._sample.loss
        return (
            1.0
            if loss.knows_dispersion
            else loss.likelihood_scale(float(loss.evaluate(self._eta(params))[0]))
        )

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        loss = self._sample.loss
        return (
            self._sample.X.T @ loss.evaluate(self._eta(params))[1] * (-loss.total / self._dispersion(params))
        )

    def hessian(self, params: Any) -> Array:
        """The second derivative of `loglike`."""
        loss = self._sample.loss
        return loss.hessian(Matrix(self._sample.X), self._eta(params), "true") * (
            -loss.total / self._dispersion(params)
        )

    def predict(self, params: Any, exog: Any = None, offset: Any = None, which: str = "mean") -> Array:
        """Predict with any coefficients. The results' `predict` is the one for everyday use.

        Parameters
        ----------
        params : array_like
            A coefficient for each column. A Series with the model's names is matched by them.
        exog : array_like or data frame, optional
            A design matrix, or data for the formula; a frame's columns are matched by name. The default
            is the model's own rows.
        offset : array_like, optional
            Added to the linear predictor of the rows in `exog`.
        which : {"mean", "linear"}
            The mean, or the linear predictor.

        Returns
        -------
        ndarray
        """
        names = self._schema.names
        if isinstance(params, pd.Series) and len(params) == len(names) and set(params.index) == set(names):
            params = params.loc[names]
        X, shift = (
            (self._data.X, self._data.shift) if exog is None else (any_rows(self._schema, exog), offset)
        )
        if shift is None and self._schema.sources.keys() & {"offset", "exposure"}:
            raise ValueError(
                "The model has an offset or an exposure; pass offset= (with the log of any exposure)."
            )
        eta = X @ np.asarray(params, dtype=float) + (0.0 if shift is None else np.asarray(shift, dtype=float))
        return self._mean(eta) if choose("which", which, ("mean", "linear")) == "mean" else eta

    # Fitting.

    def fit(
        self,
        lam: Any = "auto",
        lams: Any = None,
        method: str = "auto",
        cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float = 1e-6,
        n_jobs: int | None = None,
        **others: Any,
    ) -> PenalizedResultsWrapper:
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
        if "firth" in others:
            raise TypeError(
                "firth is an argument of the model: penreg.logit(formula, data, firth=True).fit()."
            )
        reject_unknown(others, ("lam", "lams", "method", "cov_type", "cov_kwds", "maxiter", "tol", "n_jobs"))
        self._own_data()
        cov_spec = options.cov_spec_of(self, cov_type, cov_kwds)
        procedure = options.procedure_of(self, lam, lams, method, maxiter, tol)
        return results_of(
            self,
            procedure,
            procedure.run(self._fitted_sample, n_jobs),
            cov_spec,
            asked_for_lqa=method != "auto",
        )

    def fit_path(
        self,
        lams: Any = None,
        method: str = "auto",
        maxiter: int | None = None,
        tol: float = 1e-6,
        **others: Any,
    ) -> Path:
        """The fits at every lambda of a grid, with none chosen."""
        reject_unknown(others, ("lams", "method", "maxiter", "tol"))
        if len(self.penalty._candidates()) > 1:
            raise ValueError(
                f"A path needs one penalty, not {self.penalty!r}. Use fit().path for the best of them."
            )
        self._check_unchanged()
        settings = options.settings_of(self, method, maxiter, tol)
        return Path._solve(self, settings, None if lams is None else checked_lams(lams))

    def _fit_search(
        self, search: str, criterion: str, cov_type: str, cov_kwds: Any
    ) -> PenalizedResultsWrapper:
        self._own_data()
        cov_spec = options.cov_spec_of(self, cov_type, cov_kwds)
        procedure = SubsetSearch(search, choose("criterion", criterion, INFORMATION_CRITERIA))
        return results_of(self, procedure, procedure.run(self._fitted_sample), cov_spec)

    def fit_best_subset(
        self, criterion: str = "bic", cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None
    ) -> PenalizedResultsWrapper:
        """The unpenalized fit of the subset with the lowest "aic", "bic" or "ebic", by branch and bound."""
        return self._fit_search("best_subset", criterion, cov_type, cov_kwds)

    def fit_stepwise(
        self,
        direction: str = "backward",
        criterion: str = "bic",
        cov_type: str = "sandwich",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> PenalizedResultsWrapper:
        """The unpenalized fit at which "backward", "forward" or "both" selection stops."""
        return self._fit_search(
            choose("direction", direction, ("backward", "forward", "both")), criterion, cov_type, cov_kwds
        )
