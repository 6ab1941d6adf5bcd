"""Real data sets that ship with the package. Their credits are in `datasets/README.md`."""

from pathlib import Path

import pandas as pd

from penreg._messages import choose

__all__ = ["load", "names"]


def _folder() -> Path:
    installed = Path(__file__).parent / "_data"
    return installed if installed.is_dir() else Path(__file__).parent.parent / "datasets"


def names() -> list[str]:
    """The names that `load` accepts."""
    return sorted(file.stem for file in _folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """A new DataFrame holding the named data set."""
    return pd.read_csv(_folder() / f"{choose('data set', name, names())}.csv")
