import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread():
    """Partitions of a few rows are quicker without threads. test_passes.py tries the other schedulers."""
    with dask.config.set(scheduler="sync"):
        yield
