"""The fits along a grid of lambdas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from penreg._messages import choose, number, whole_number
from penreg._typing import Array, Axes, Labelled, Labels
from penreg.fitting import options
from penreg.fitting.data import ModelData
from penreg.fitting.protocol import DataModel
from penreg.fitting.values import PathValues
from penreg.inference.covariance import CovarianceSpec
from penreg.report import plots
from penreg.report.estimates import relabelled
from penreg.solvers.choose import solver_for
from penreg.tuning.criteria import CRITERIA, INFORMATION_CRITERIA, Criteria
from penreg.tuning.search import LambdaSearch, Search
from penreg.tuning.tuned_fit import TunedFit

R = TypeVar("R", covariant=True)  # the class of results, which holds a path and so cannot be imported here


class Path(Generic[R]):
    """`lams` decreases, and `params` and `table` have a row for each.

    `stop_reason` says why the path ends before its grid does, or is None.
    """

    def __init__(
        self, model: DataModel, data: ModelData, values: PathValues,
        results_of: Callable[[DataModel, ModelData, Search, TunedFit, CovarianceSpec], R],
        criteria: Criteria | None = None, table: dict[str, Array] | None = None,
    ) -> None:  # fmt: skip
        self.model, self._data, self._values, self._results_of = model, data, values, results_of
        self.lams, self.optimality, self.stop_reason = values.lams, values.optimality, values.stop_reason
        self.method, self.lams.flags.writeable = values.settings.method, False
        if criteria is not None:
            self._criteria = criteria
        if table is not None:
            self._table = table

    @cached_property
    def _criteria(self) -> Criteria:
        """Only a loaded path gets here; it is solved again when `at` needs it."""
        solver = solver_for(self._values.settings, self._data.fitted_sample.problem)
        return Criteria(solver, solver.path(self.lams))

    def __getstate__(self) -> dict[str, object]:
        """The solver is left behind, so the table is computed now."""
        return {name: value for name, value in vars(self).items() if name != "_criteria"} | {
            "_table": self._table
        }

    @property
    def params(self) -> Labelled:
        """The coefficients on the data's own scale; a DataFrame if the data had labels."""
        schema = self._data.schema
        params = np.zeros((len(self.lams), len(schema.names)))
        params[:, self._values.columns] = self._values.coefs + 0.0
        if not schema.labelled:
            return params
        return pd.DataFrame(params, pd.Index(self.lams, name="lam"), schema.names, copy=False)

    @cached_property
    def _table(self) -> dict[str, Array]:
        self._data.check_unchanged()
        criteria, sample = self._criteria, self._data.sample
        first = np.zeros(len(self._data.schema.names))
        first[self._values.columns] = self._values.coefs[0]
        # This puts the criteria on the same footing as the results' aic and bic.
        loss = criteria.problem.likelihood
        llf = self._data.log_likelihood(first) / (loss.weight_scale if loss.knows_dispersion else 1.0)
        constant = -2 * llf - loss.misfit(criteria.values[0])
        constant = np.where(np.isfinite(constant), constant, 0.0)
        deviance = criteria.deviance
        if self._data.fitted_sample is not sample:  # the deviance of counts leaves out that within the cells
            deviance = deviance - deviance[0] + sample.loss.deviance(sample.unscaled.values(first))
        return {
            "size": np.count_nonzero(self._values.coefs[:, ~np.isnan(self._values.sd)], axis=1),
            "edf": criteria.edf,
            "deviance": deviance,
            "gcv": criteria["gcv"],
            **{name: criteria[name] + constant for name in INFORMATION_CRITERIA},
            **self._values.curves,
            "optimality": self.optimality,
        }

    @property
    def table(self) -> pd.DataFrame:
        """The number selected, edf, deviance, every criterion and optimality, by lambda."""
        return pd.DataFrame(self._table, pd.Index(self.lams, name="lam"))

    def at(self, lam: float, cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None) -> R:
        """The results at any lambda, solved and not interpolated."""
        lam = number("lam", lam, 0, closed=True)
        self._data.own_rows()
        cov_spec, solver = options.cov_spec_of(self._data, cov_type, cov_kwds), self._criteria.solver
        tuned = TunedFit(solver, solver.at(lam, self._criteria.solutions), "given")
        return self._results_of(self.model, self._data, LambdaSearch(solver.settings, lam), tuned, cov_spec)

    def plot(
        self, ax: Axes | None = None, *, standardized: bool = True, labels: Labels = None, max_names: int = 15
    ) -> Axes:
        """The coefficients against lambda. The `max_names` largest are named; the chosen lambda is marked."""
        values, names = self._values, self._data.schema.names
        drawn = ~np.isnan(values.sd) & values.coefs.any(axis=0)
        shown = relabelled([names[j] for j in values.columns[drawn]], labels, names)
        coefs = values.coefs[:, drawn] * (values.sd[drawn] if standardized else 1.0)
        label = "standardized coefficient" if standardized else "coefficient"
        most, chosen = whole_number("max_names", max_names, 0), values.chosen[1] if values.chosen else None
        return plots.coefficient_path(ax, self.lams, coefs, shown, chosen, label, most)

    def plot_criterion(self, criterion: str | None = None, ax: Axes | None = None) -> Axes:
        """A criterion against lambda; by default the one that chose lambda, or GCV. CV has a band of one
        SE."""
        curves, (rule, chosen) = self._values.curves, self._values.chosen or ("gcv", None)
        held_out = [name for name in curves if name != "cv_se"]
        name = choose(
            "criterion", [*held_out, rule][0] if criterion is None else criterion, (*CRITERIA, *held_out)
        )
        values = curves[name] if name in held_out else self._table[name]
        label = {"cv": "cross-validated mean deviance", "validation": "mean deviance of the validation set"}
        errors = curves["cv_se"] if name == "cv" else None
        return plots.criterion_curve(ax, self.lams, values, errors, chosen, label.get(name, name.upper()))

    def __repr__(self) -> str:
        ends = f"{len(self.lams)} lambdas from {self.lams[0]:.4g} to {self.lams[-1]:.4g}"
        return f"<Path of {self._values.settings.penalty!r} by {self.method}: {ends}>"
