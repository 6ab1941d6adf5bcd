"""Type names shared by every layer."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
