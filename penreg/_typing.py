"""Type names shared by every layer."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy.typing as npt
import pandas as pd
from scipy import sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is imported only to draw

Array = npt.NDArray[Any]
DesignMatrix: TypeAlias = sparse.csc_array  # or an array or a CodedMatrix; see storage/base.py
Labelled: TypeAlias = pd.Series | pd.DataFrame | Array  # pandas objects where the data had labels

# What users pass. These are checked when they are read, and the docstrings list their forms.
Frame: TypeAlias = Any  # any data frame that narwhals reads, or a dict of columns; for `exog`, a matrix too
Column: TypeAlias = str | npt.ArrayLike | None  # a value for each row, or a column's name
Labels: TypeAlias = Mapping[Hashable, Any] | None
