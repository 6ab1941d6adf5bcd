"""The fits along a grid of lambdas."""

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import choose, number, whole_number
from penreg._typing import Array
from penreg.fitting import notices, options
from penreg.report import plots
from penreg.report.estimates import labelled
from penreg.solvers.choose import SolverSettings
from penreg.tuning.criteria import CRITERIA, INFORMATION_CRITERIA, Criteria
from penreg.tuning.search import LambdaSearch
from penreg.tuning.tuned_fit import TunedFit


class Path:
    """`lams` decreases, and `params` and `table` have a row for each.

    `stop_reason` says why the path ends before its grid does, or is None.
    """

    def __init__(
        self,
        model: Any,
        settings: SolverSettings,
        lams: Array,
        columns: Array,
        coefs: Array,
        sd: Array,
        optimality: Array,
        stop_reason: str | None,
        curves: dict[str, Array],
        chosen: tuple[str, float] | None,
    ) -> None:
        self.model, self._settings, self.stop_reason = model, settings, stop_reason
        self.lams, self.optimality = lams.copy(), optimality
        self.lams.flags.writeable = False
        self._columns, self._coefs, self._sd, self._curves, self._chosen = columns, coefs, sd, curves, chosen

    @classmethod
    def _of(
        cls, model: Any, settings: SolverSettings, criteria: Criteria, tuned: TunedFit | None = None
    ) -> "Path":
        solutions, z = criteria.solutions, model._sample.standardized
        columns, coefs = model._sample.original(solutions)
        path = cls(
            model,
            settings,
            solutions.lams,
            columns,
            coefs,
            np.where(z.intercept != 0, np.nan, z.sd)[columns],
            solutions.violations / criteria.problem.gradient_scale,
            solutions.stop_reason,
            tuned.curves if tuned else {},
            (tuned.how, float(tuned.fit.lams[0])) if tuned else None,
        )
        path._criteria = criteria
        return path

    @classmethod
    def _solve(cls, model: Any, settings: SolverSettings, lams: Array | None) -> "Path":
        method = settings.on(model._fitted_sample.problem)
        solutions = method.path(method.default_lams() if lams is None else lams)
        found = notices.about_data(model, settings.method != "cd") + notices.about_path(
            model, solutions, lams is not None
        )
        if not settings.is_k_step and (failures := int((solutions.violations > method.target).sum())):
            found.append(notices.not_converged(failures, "on the path"))
        if solutions.stop_reason is None and method.problem.loss.can_separate:
            found += notices.separation(
                model, method.diverging(solutions.lams[-1], solutions.coef(-1, method.problem.X.p))
            )
        notices.announce(found)
        return cls._of(model, settings, Criteria(method, solutions))

    @cached_property
    def _criteria(self) -> Criteria:
        """Only a loaded path gets here; it is solved again when `at` needs it."""
        method = self._settings.on(self.model._fitted_sample.problem)
        return Criteria(method, method.path(self.lams))

    def __getstate__(self) -> dict[str, Any]:
        """The solver is left behind, so the table is computed now."""
        return {name: value for name, value in vars(self).items() if name != "_criteria"} | {
            "_table": self._table
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_criteria", None)  # which a format-1 release pickled

    def _without_data(self, model: Any) -> "Path":
        bare = copy.copy(self)
        bare.model = model
        return bare

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def params(self) -> Any:
        """The coefficients on the data's own scale; a DataFrame if the data had labels."""
        schema = self.model._schema
        params = np.zeros((len(self.lams), len(schema.names)))
        params[:, self._columns] = self._coefs + 0.0
        if not schema.labelled:
            return params
        return pd.DataFrame(params, pd.Index(self.lams, name="lam"), schema.names, copy=False)

    @cached_property
    def _table(self) -> dict[str, Array]:
        self.model._check_unchanged()
        criteria, sample = self._criteria, self.model._sample
        first = np.zeros(len(self.model._schema.names))
        first[self._columns] = self._coefs[0]
        # This puts the criteria on the same footing as the results' aic and bic.
        loss = criteria.problem.loss
        llf = self.model.loglike(first) / (loss.weight_scale if loss.knows_dispersion else 1.0)
        constant = -2 * llf - loss.misfit(criteria.values[0])
        constant = constant if np.isfinite(constant) else 0.0
        deviance = criteria.deviance
        if self.model._fitted_sample is not sample:  # the deviance of counts leaves out that within the cells
            deviance = (
                deviance - deviance[0] + sample.loss.deviance(sample.loss.evaluate(sample.X @ first)[0])
            )
        return {
            "size": np.count_nonzero(self._coefs[:, ~np.isnan(self._sd)], axis=1),
            "edf": criteria.edf,
            "deviance": deviance,
            "gcv": criteria["gcv"],
            **{name: criteria[name] + constant for name in INFORMATION_CRITERIA},
            **self._curves,
            "optimality": self.optimality,
        }

    @property
    def table(self) -> pd.DataFrame:
        """The number selected, edf, deviance, every criterion and optimality, by lambda."""
        return pd.DataFrame(self._table, pd.Index(self.lams, name="lam"))

    def at(self, lam: float, cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None) -> Any:
        """The results at any lambda, solved and not interpolated."""
        from penreg.results.base import results_of

        lam = number("lam", lam, 0, closed=True)
        self.model._own_data()
        cov_spec, method = options.cov_spec_of(self.model, cov_type, cov_kwds), self._criteria.method
        tuned = TunedFit(self._settings, method, method.at(lam, self._criteria.solutions), "given")
        return results_of(self.model, LambdaSearch(self._settings, lam), tuned, cov_spec, asked_for_lqa=True)

    def plot(
        self,
        ax: Any = None,
        *,
        standardized: bool = True,
        labels: Mapping[Hashable, Any] | None = None,
        max_names: int = 15,
    ) -> Any:
        """The coefficients against lambda. The `max_names` largest are named; the chosen lambda is marked."""
        drawn = ~np.isnan(self._sd) & self._coefs.any(axis=0)
        names = self.model._schema.names
        shown = labelled([names[j] for j in self._columns[drawn]], labels, names)
        coefs = self._coefs[:, drawn] * (self._sd[drawn] if standardized else 1.0)
        label = "standardized coefficient" if standardized else "coefficient"
        chosen = self._chosen[1] if self._chosen else None
        return plots.coefficient_path(
            ax, self.lams, coefs, shown, chosen, label, whole_number("max_names", max_names, 0)
        )

    def plot_criterion(self, criterion: str | None = None, ax: Any = None) -> Any:
        """A criterion against lambda; by default the one that chose lambda, or GCV. CV has a band of one
        SE."""
        held_out = [name for name in self._curves if name != "cv_se"]
        if criterion is None:
            criterion = held_out[0] if held_out else self._chosen[0] if self._chosen else "gcv"
        name = choose("criterion", criterion, (*CRITERIA, *held_out))
        values = self._curves[name] if name in held_out else self._table[name]
        label = {"cv": "cross-validated mean deviance", "validation": "mean deviance of the validation set"}
        errors = self._curves["cv_se"] if name == "cv" else None
        return plots.criterion_curve(
            ax,
            self.lams,
            values,
            errors,
            self._chosen[1] if self._chosen else None,
            label.get(name, name.upper()),
        )

    def __repr__(self) -> str:
        ends = f"{len(self.lams)} lambdas from {self.lams[0]:.4g} to {self.lams[-1]:.4g}"
        return f"<Path of {self._settings.penalty!r} by {self.method}: {ends}>"
