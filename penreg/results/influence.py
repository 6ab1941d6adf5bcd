"""`results.get_influence()`: how much each row moves the fit, with the selection and lambda held fixed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Axes
from penreg.absorption.within import absorbed_leverages
from penreg.fitting.data import ModelData
from penreg.fitting.values import FitValues
from penreg.report import plots
from penreg.solvers import linalg
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import solver_for
from penreg.tuning.plugin import loaded
from penreg.tuning.sample import Sample

_MOST_COLUMNS = 3000  # the work is cubic in them


@one_blas_thread_in_methods
class Influence:
    """Leverages, residuals and the change from leaving each row out, under statsmodels' names.

    The results' ``get_influence`` method returns it. Read it with `summary_frame` or
    `plot_influence`. The selection and lambda are held fixed throughout.

    Let H be the Hessian of the summed loss in the selected columns, and Sigma the diagonal
    matrix of ``p'(|b|) / |b|``. A row x with the weight w in H has the leverage
    ``w x' (H + n Sigma)^-1 x``. The changes are one Newton step, which is exact for unpenalized
    least squares. A row of weight 0 has NaN, and a row of leverage 1 has NaN for the measures
    that divide by 1 less the leverage.

    Attributes
    ----------
    hat_matrix_diag : ndarray
        The leverages. They are NaN in a Cox or ordinal model, which has none.
    resid_studentized, resid_studentized_internal : ndarray
        The Pearson residuals over their standard errors; in those two models, the deviance residuals.
    resid_studentized_external : ndarray
        In a linear model, the same with the variance estimated without the row.
    dfbeta, d_params : ndarray of shape (n, p)
        The coefficients less those that the fit would have without the row.
    dfbetas : ndarray of shape (n, p)
        The same changes, in units of the model-based standard errors.
    cooks_distance : tuple of ndarray
        Cook's distances, and their p-values under the F distribution.
    dffits, dffits_internal : tuple of (ndarray, float)
        The change in each row's own fitted value, in standard errors, and the usual threshold
        for it, ``2 * sqrt(edf / n)``. They use the external and the internal residuals.
    """

    def __init__(
        self, data: ModelData, fit: FitValues, settings: SolverSettings | None, resid_deviance: Array | None,
        observed: bool,
    ) -> None:  # fmt: skip
        sample, self._names, self._labels = data.sample, data.schema.names, data.rows.labels
        (net, loss), back, self._selected = (
            sample.net,
            sample.standardized.to_original,
            fit.covariance.columns,
        )
        self._rows, self._count = sample.rows, len(data.observations.y)
        active, Sigma = _selected_with_sigma(data.fitted_sample, fit, settings)
        X, eta = sample.matrix.take(active), net @ fit.params
        Z = X.dense()
        loss = loss.fixed_at(eta)
        # A robust loss is flat at an outlier, whose leverage is better shown by the rows' mean curvature.
        weights = (
            loss.curvature(eta, "true") if observed and not loss.shifts_with_eta else loss.information(eta)
        )
        hessian = X.gram(weights) if loss.has_row_terms else loss.hessian(X, eta)
        inverse = linalg.inverse(hessian + np.diag(Sigma))
        n_params = fit.n_params - loss.absorbed_df
        dispersion = loss.weight_scale if loss.knows_dispersion else loss.pearson(eta, n_params)
        # Frequency weights count rows, of which one is left out.
        steps = -loss.scores(Z, eta) @ inverse / loss.freq[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            if loss.has_row_terms:
                leverage = (
                    weights / loss.freq * np.vecdot(Z @ inverse, Z) + absorbed_leverages(loss) / loss.freq
                )
                room = np.where(leverage < 1 - 1e-8, 1 - leverage, np.nan)
                pearson = -loss.evaluate(eta)[1] * np.sqrt(loss.total / (loss.freq * loss.information(eta)))
                studentized, steps = pearson / np.sqrt(dispersion * room), steps / room[:, None]
                cooks = studentized**2 * leverage / room / fit.edf
            else:
                leverage = room = np.full(len(Z), np.nan)
                studentized = np.asarray(resid_deviance)[sample.rows]
                cooks = np.vecdot(steps @ hessian, steps) * loss.total / dispersion / fit.edf
            df = fit.nobs - fit.n_params
            without = np.sqrt((df - studentized**2) / (df - 1)) if loss.quadratic else np.ones(len(Z))
            columns, contrasts = back(np.eye(len(active)), active)
            errors = np.sqrt(np.einsum("ij,ij->j", contrasts, inverse @ contrasts) * dispersion / loss.total)
            changes = np.zeros((2, len(Z), len(fit.params)))
            changes[:, :, columns] = [steps @ contrasts, steps @ contrasts / errors / without[:, None]]
            reach = np.sqrt(leverage / room)
            threshold = 2 * np.sqrt(fit.edf / fit.nobs)  # Belsley, Kuh and Welsch's
        self.hat_matrix_diag = self._in_all_rows(leverage)
        self.resid_studentized = self.resid_studentized_internal = self._in_all_rows(studentized)
        self.resid_studentized_external = self._in_all_rows(studentized / without)
        self.dfbeta = self.d_params = self._in_all_rows(changes[0])
        self.dfbetas = self._in_all_rows(changes[1])
        self.cooks_distance = self._in_all_rows(cooks), self._in_all_rows(special.fdtrc(fit.edf, df, cooks))
        self.dffits_internal = self._in_all_rows(studentized * reach), threshold
        self.dffits = self._in_all_rows(studentized / without * reach), threshold

    def _in_all_rows(self, values: Array) -> Array:
        full = np.full((self._count, *values.shape[1:]), np.nan)
        full[self._rows] = values
        return full

    def summary_frame(self) -> pd.DataFrame:
        """Give the measures of influence as a data frame.

        Returns
        -------
        pandas.DataFrame
            A row for each row of the data. The columns ``dfb_<name>`` hold the ``dfbetas`` of the
            selected coefficients. Then come "cooks_d", "standard_resid", "hat_diag",
            "dffits_internal", "student_resid" and "dffits".
        """
        return pd.DataFrame(
            {
                **{f"dfb_{self._names[j]}": self.dfbetas[:, j] for j in self._selected},
                "cooks_d": self.cooks_distance[0],
                "standard_resid": self.resid_studentized,
                "hat_diag": self.hat_matrix_diag,
                "dffits_internal": self.dffits_internal[0],
                "student_resid": self.resid_studentized_external,
                "dffits": self.dffits[0],
            },
            self._labels,
        )

    @filled
    def plot_influence(self, ax: Axes | None = None) -> Axes:
        """Plot the studentized residuals against the leverages.

        A point's area shows its Cook's distance, and the five largest are named. Where there are no
        leverages, the horizontal axis is Cook's distance.

        Parameters
        ----------
        $ax

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        frame = self.summary_frame()
        across = "hat_diag" if frame["hat_diag"].notna().any() else "cooks_d"
        label = {"hat_diag": "leverage", "cooks_d": "Cook's distance"}[across]
        return plots.influence(ax, frame[across], frame["student_resid"], frame["cooks_d"], label)


def _selected_with_sigma(
    sample: Sample, fit: FitValues, settings: SolverSettings | None
) -> tuple[Array, Array]:
    """The solvers' columns that the fit uses, and Sigma for them; both are found again from `params`."""
    problem, z, selected = sample.problem, sample.standardized, fit.covariance.columns
    if len(selected) > _MOST_COLUMNS:
        raise ValueError(
            f"get_influence() takes up to {_MOST_COLUMNS} selected columns, not {len(selected)}."
        )
    offered = np.intersect1d(problem.blocks.columns(sample.blocks_holding(selected)), problem.usable)
    columns, contrasts = z.to_original(np.eye(len(offered)), offered)
    scales = np.where(z.intercept != 0, 0.0, z.sd)[columns]  # the intercept's value is not needed
    coef = np.zeros(problem.p)
    coef[offered] = np.linalg.lstsq((contrasts * scales).T, fit.params[columns] * scales)[0]
    sizes = problem.blocks.norms(coef)
    coef[problem.blocks.spread(sizes <= 1e-11 * sizes.max())] = 0.0
    active = np.intersect1d(problem.active(coef), offered)
    if fit.lam == 0 or settings is None:
        return active, np.zeros(len(active))
    coef[problem.intercept != 0] = problem.null.coef[problem.intercept != 0]
    if fit.loadings is not None:
        problem = loaded(problem, fit.loadings[z.source[problem.blocks.starts[:-1]]])
    return active, solver_for(settings, problem).sigma(np.array([fit.lam]), coef[None])[0, active]
