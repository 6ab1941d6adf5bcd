"""The two methods by which results measure how well they predict."""

from __future__ import annotations

from typing import Any

from penreg._docstrings import filled
from penreg._messages import choose, whole_number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame
from penreg.fitting.data import ModelData
from penreg.fitting.evaluation import evaluation_of
from penreg.fitting.options import resampler_of
from penreg.fitting.performance import horizon_of
from penreg.fitting.validation import validation_of
from penreg.fitting.values import FitValues
from penreg.inference.covariance import CovarianceSpec
from penreg.report.estimates import Estimates
from penreg.results.performance import Evaluation, InternalValidation
from penreg.tuning.search import Search


@one_blas_thread_in_methods
class Validating:
    _data: ModelData
    _values: FitValues

    def _described(self, alpha: float = 0.05) -> Estimates:
        raise NotImplementedError

    def _how_fitted(self) -> tuple[Search, CovarianceSpec]:
        raise NotImplementedError

    @filled
    def evaluate(
        self, test: Frame, groups: Column = None, horizon: Any = None, **row_arguments: Any
    ) -> Evaluation:
        """Measure how well the fit predicts other rows, with intervals.

        Each model has the measures that apply to it:

        - ``deviance`` is twice the mean loss. In a linear model it is the mean squared error.
        - ``rmse`` and ``r2`` are the root mean squared error of a numeric response, and the share of
          its variance in these rows that the predictions explain.
        - ``c`` is the chance that, of two rows with different outcomes, the one with the event (or the
          earlier event, or the higher grade) has the higher prediction. For a binary outcome it is the
          area under the ROC curve, and for classes the mean of each one's area against the rest.
        - ``brier`` is the mean squared error of the predicted probabilities.
        - ``calibration_slope`` and ``calibration_intercept`` come from fitting the model to these
          rows with the linear predictor as its only column. Ideally they are 1 and 0. A slope below
          1 means that the predictions are too extreme.

        Parameters
        ----------
        test : data frame, tuple or Imputations
            The rows, with their response: a data frame for a formula model, and ``(endog, exog)`` for
            one that was built from arrays. Incomplete rows are left out with a warning, unless the
            model imputes. The measures of `penreg.Imputations` are pooled by Rubin's rules.
        groups : array_like or str, optional
            A cluster label for each test row, or the column that holds them, for the intervals. The
            default is the column that gave the fit its clusters, if the test rows have it.
        $horizon
        **row_arguments
            The values for these rows of whatever the model took as an array rather than as a
            column's name, such as ``status=`` or ``offset=``.

        Returns
        -------
        Evaluation
            With ``table``, ``summary()`` and ``plot_calibration()``.

        See Also
        --------
        validate : The same measures where no rows can be spared.

        Examples
        --------
        >>> import penreg
        >>> data = penreg.datasets.load("diabetes")
        >>> res = penreg.ols("y ~ .", data[:300]).fit()
        >>> print(res.evaluate(data[300:]).table.loc[["rmse", "r2"]].round(2))
              estimate  std_error  conf_low  conf_high
        rmse     52.88       3.13     47.04      59.44
        r2        0.51       0.06      0.37       0.61
        """
        horizon = horizon_of(self._data, self._values, horizon)
        found = evaluation_of(self._data, self._values, test, row_arguments, groups, horizon)
        return Evaluation(self._described(), found)

    @filled
    def validate(
        self, reps: int = 200, method: str = "bootstrap", seed: int = 0, n_jobs: int | None = None,
        groups: Column = None, horizon: Any = None, folds: int | None = None,
    ) -> InternalValidation:  # fmt: skip
        """Estimate how well the fit will predict new rows, by repeating the whole procedure in resamples.

        A fit's apparent performance, on its own rows, is too good. Here each resample is imputed,
        standardized, tuned and fitted anew, and then scored on rows that it was not fitted to. The
        measures are those of `evaluate`. Anything that you did to the data beforehand, such as
        screening columns by their correlation with the response, is not repeated.

        Parameters
        ----------
        reps : int, default 200
            The number of refits. For "cv" it is rounded up to whole rounds of `folds`, so the default
            is 20 rounds of 10.
        method : {"bootstrap", "cv"}, default "bootstrap"
            "bootstrap" is Efron's and Harrell's correction. The optimism is the mean amount by which a
            sample's fit does better on that sample than on the original rows. "cv" is nested
            cross-validation. Use it where there are over a quarter as many columns as rows, since the
            bootstrap then stays optimistic.
        $seed_and_n_jobs
        $groups
        $horizon
        folds : int, optional
            The number of folds in each round of "cv"; by default 10.

        Returns
        -------
        InternalValidation
            With ``table``, ``summary()``, ``conf_int()`` and ``plot_calibration()``.

        Examples
        --------
        A real analysis needs more samples than this:

        >>> import penreg
        >>> res = penreg.logit("low ~ age + lwt + smoke + ht + ui", penreg.datasets.load("birthwt")).fit()
        >>> print(res.validate(reps=10).table.loc[["c", "brier"]].round(2))
               apparent  optimism  corrected
        c          0.72      0.05       0.66
        brier      0.19     -0.03       0.22
        """
        method, (search, cov_spec) = choose("method", method, ("bootstrap", "cv")), self._how_fitted()
        if folds is not None and method != "cv":
            raise ValueError("The bootstrap has no folds. Leave them out, or give method='cv'.")
        folds = whole_number("folds", 10 if folds is None else folds, 2)
        reps, seed = whole_number("reps", reps, 1 if method == "cv" else 2), whole_number("seed", seed, 0)
        horizon = horizon_of(self._data, self._values, horizon)
        drawing = resampler_of(self._data, cov_spec, groups, reps, seed, n_jobs, of_folds=search.clusters)
        found = validation_of(self._data, self._values, search, *drawing, method, folds, horizon)
        return InternalValidation(self._described(), found)
