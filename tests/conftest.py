import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")

from pathlib import Path

import pandas as pd
import pytest


def pytest_collection_finish():
    gc.freeze()  # the collector then skips the imported modules and the collected tests, which are many


@pytest.fixture
def external():
    """Reads a data set that does not ship with penreg, from the folder in PENREG_EXTERNAL_DATA."""

    def read(name):
        path = Path(os.environ.get("PENREG_EXTERNAL_DATA", "absent")) / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"set PENREG_EXTERNAL_DATA to a folder that holds {name}.csv")
        return pd.read_csv(path)

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
