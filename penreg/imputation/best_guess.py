"""Filling the gaps of rows to predict, whose response is not known."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from penreg._runs import runs
from penreg._typing import Array, DesignMatrix
from penreg.design.standardize import Standardized
from penreg.storage.kinds import storage_of

_MOST_COLUMNS = 1000  # the work is cubic in them; beyond it, a gap takes its column's mean
_RUN = 2048  # rows that stay in the cache


@dataclass(frozen=True, eq=False)
class BestGuess:
    """The best linear prediction of a row's missing columns from its others, among those that a fit uses.

    It involves no random draw, so a row gets the same prediction in any company.
    """

    columns: Array
    mean: Array
    sd: Array
    precision: Array | None  # of the standardized columns

    @classmethod
    def of(cls, X: DesignMatrix, columns: Array, z: Standardized, weights: Array, nobs: float) -> "BestGuess":
        """From completed rows, whose `weights` add up to 1."""
        mean, sd, k = z.mean[columns], np.where(z.sd > 0, z.sd, 1.0)[columns], len(columns)
        if k > _MOST_COLUMNS:
            return cls(columns, mean, sd, None)
        products, whole = np.zeros((k, k)), storage_of(X).by_rows()
        for rows in runs(len(weights), _RUN):
            block = (storage_of(whole[rows]).dense(columns) - mean) * np.sqrt(weights[rows, None])
            products += block.T @ block
        # The ridge is that of a prior under which the other columns explain about half of one.
        return cls(columns, mean, sd, np.linalg.inv(products / np.outer(sd, sd) + np.eye(k) * k / nobs))

    def filled(self, X: DesignMatrix, invalid: Array | None = None) -> DesignMatrix:
        """Without gaps, but for the `invalid` rows. If there were any, the fit's unused columns are 0."""
        if storage_of(X).finite_rows().all():
            return X
        block = storage_of(X).dense(self.columns)
        gaps = np.isnan(block)
        scores, rows = np.nan_to_num((block - self.mean) / self.sd), np.flatnonzero(gaps.any(axis=1))
        if self.precision is not None and len(rows):
            patterns, kinds = np.unique(gaps[rows], axis=0, return_inverse=True)
            members = np.split(rows[np.argsort(kinds.ravel())], np.cumsum(np.bincount(kinds.ravel()))[:-1])
            for lacking, some in zip(patterns, members):
                own = self.precision[lacking]
                scores[np.ix_(some, lacking)] = -np.linalg.solve(own[:, lacking], own @ scores[some].T).T
        block, (n, k) = np.where(gaps, self.mean + self.sd * scores, block), block.shape
        X = sparse.csr_array((block.ravel(), np.tile(self.columns, n), k * np.arange(n + 1)), X.shape).tocsc()
        rows = np.flatnonzero(False if invalid is None else invalid)
        return X + sparse.csc_array((np.nan * rows, (rows, 0 * rows)), X.shape) if len(rows) else X
