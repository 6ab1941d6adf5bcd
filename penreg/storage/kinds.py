"""Which storage a design matrix has."""

import numpy as np

from penreg._typing import DesignMatrix
from penreg.storage.base import Storage
from penreg.storage.dense import DenseStorage
from penreg.storage.sparse import SparseStorage


def storage_of(X: DesignMatrix) -> Storage:
    if isinstance(X, np.ndarray):
        return DenseStorage(X)
    return X if isinstance(X, Storage) else SparseStorage(X)
