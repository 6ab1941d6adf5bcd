"""The probabilities of classes or grades, with their standard errors and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from penreg._messages import number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array


@one_blas_thread_in_methods
class ClassPrediction:
    """The probability of each class or grade, with standard errors and intervals.

    The ``get_prediction`` method of multinomial and ordinal results returns it. Read it with
    `summary_frame`. The intervals take the selection as given.

    Attributes
    ----------
    predicted_mean : ndarray of shape (n, K)
        The probabilities, with the classes in the order of the results' ``classes``.
    se_mean : ndarray of shape (n, K)
        Their standard errors, by the delta method.
    """

    def __init__(self, shares: Array, errors: Array, labels: pd.Index | None, classes: list[object]) -> None:
        self.predicted_mean, self.se_mean, self._labels, self._classes = shares, errors, labels, classes

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give intervals for the probabilities. They are made for the log odds, so stay within 0 and 1.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        ndarray of shape (n, K, 2)
            The lower and upper limit for each row and class.
        """
        shares = np.clip(self.predicted_mean, 1e-300, 1 - 1e-16)
        half = -special.ndtri(number("alpha", alpha, 0, 1) / 2) * self.se_mean / (shares * (1 - shares))
        return special.expit(special.logit(shares)[..., None] + half[..., None] * [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the probabilities with their standard errors and intervals, as a data frame.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        pandas.DataFrame
            A row for each row and class, with the columns "class", "mean", "mean_se",
            "mean_ci_lower" and "mean_ci_upper". Its index repeats each row's label.
        """
        n, count = self.predicted_mean.shape
        labels = pd.RangeIndex(n) if self._labels is None else self._labels
        numbers = {
            "class": self._classes * n,
            "mean": self.predicted_mean.ravel(),
            "mean_se": self.se_mean.ravel(),
        }
        table = pd.DataFrame(numbers, labels.repeat(count))
        table[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha).reshape(-1, 2)
        return table
