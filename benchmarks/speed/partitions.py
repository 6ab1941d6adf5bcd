"""Parquet files that are several times the memory of a two-worker Dask cluster, beside dask-glm."""

import math
import multiprocessing
import pickle
import re
import signal
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import penreg
from benchmarks.speed.cells import megabytes
from benchmarks.speed.settings import Settings, Tables, table_of
from penreg.partitioned import passes

PAGE = "dask.md"
COLUMNS = [f"x{j}" for j in range(20)]
EFFECTS = {0: 1.0, 1: 0.5, 4: -0.7, 9: 0.2, 14: 0.05}
FILE_ROWS, FILES, WORKER_BYTES = 100_000, 340, 700_000_000
LAM = 0.002  # of dask-glm's lasso; it keeps the five columns that have effects


class Measured(NamedTuple):
    seconds: float
    passes: int
    worker_peak: int
    driver_peak: int
    was_stopped: bool = False


def rows(seed: int, count: int) -> pd.DataFrame:
    """Neighbouring columns have the correlation 0.5."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, len(COLUMNS)))
    for j in range(1, len(COLUMNS)):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    eta = X[:, list(EFFECTS)] @ list(EFFECTS.values()) - 1
    return pd.DataFrame(X, columns=COLUMNS).assign(y=rng.binomial(1, expit(eta)).astype(float))


def peak_memory() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _columns(file: str, names: list[str]) -> np.ndarray:
    frame = pd.read_parquet(file, columns=names)
    return frame["y"].to_numpy() if names == ["y"] else frame.assign(one=1.0).to_numpy()


def by_dask_glm(files: list[str], count: int) -> None:
    """By its quickest solver for the lasso. It is told the files' lengths, which saves it a pass."""
    import dask
    import dask.array as da
    from dask_glm.algorithms import proximal_grad

    X, y = (
        da.concatenate([da.from_delayed(dask.delayed(_columns)(file, names), shape, float) for file in files])
        for names, shape in ((COLUMNS, (count, len(COLUMNS) + 1)), (["y"], (count,)))
    )
    found = proximal_grad(X, y, regularizer="l1", lamduh=LAM * len(y))
    assert set(EFFECTS) <= set(np.flatnonzero(found)) or len(y) < FILE_ROWS


def by_penreg(model: str, files: list[str]) -> int:
    import dask.dataframe as dd

    with mock.patch.object(
        passes.Partitions, "total", autospec=True, side_effect=passes.Partitions.total
    ) as spy:
        assert getattr(penreg, model)("y ~ .", dd.read_parquet(files)).fit().converged
    return spy.call_count


def on_a_new_cluster(model: str, files: list[str], count: int, limit: int) -> Measured:
    import dask
    from distributed import Client, LocalCluster

    # Dask's profiler keeps a record of every second, so with it a longer fit of any data takes more memory.
    dask.config.set({"distributed.worker.profile.enabled": False})
    options = {"threads_per_worker": 1, "memory_limit": WORKER_BYTES, "dashboard_address": None}
    with LocalCluster(n_workers=2, silence_logs=40, **options) as cluster, Client(cluster) as client:
        client.run(warnings.simplefilter, "ignore", RuntimeWarning)  # dask-glm's first steps overflow
        client.run(__import__, "dask_glm.algorithms" if model == "dask-glm" else "penreg")
        workers, started = set(client.nthreads()), time.perf_counter()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.alarm(limit)
        try:
            made = by_dask_glm(files, count) if model == "dask-glm" else by_penreg(model, files)
        except KeyboardInterrupt:
            if not limit:
                raise
            return Measured(time.perf_counter() - started, 0, 0, 0, was_stopped=True)
        signal.alarm(0)
        seconds = time.perf_counter() - started
        assert model == "dask-glm" or set(client.nthreads()) == workers, "a worker ran out of memory"
        return Measured(seconds, made or 0, max(client.run(peak_memory).values()), peak_memory())


def measured(model: str, files: list[str], count: int, limit: int = 0) -> Measured:
    """In a process of its own, whose peak memory is then this fit's. It is stopped after `limit` seconds."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(on_a_new_cluster, model, files, count, limit).result()


def timing_row(run: Measured, files: list[str], tenth: Measured | None = None) -> dict[str, str]:
    size = {"Parquet": f"{sum(Path(file).stat().st_size for file in files) / 1e9:.2f} GB"}
    if run.was_stopped:
        return size | {"Time": f"stopped at {run.seconds:.0f} s"}
    return size | {
        "Passes": str(run.passes or ""),
        "Time": f"{run.seconds:.0f} s" + (f" ({run.seconds / tenth.seconds:.1f} times)" if tenth else ""),
        "Peak of a worker": megabytes(run.worker_peak),
        "Peak of the client": megabytes(run.driver_peak),
    }


def timing_table(files: list[str], count: int) -> pd.DataFrame:
    """On all the rows, dask-glm gets as long for one lambda as the whole logistic fit took."""
    table, few, seconds = {}, files[: len(files) // 10], 0.0
    for name, model in {"`ols`": "ols", "`logit`": "logit", "dask-glm": "dask-glm"}.items():
        small = measured(model, few, count)
        large = measured(model, files, count, math.ceil(seconds) * (model == "dask-glm"))
        table[f"{name}, {len(few) * count:,} rows"] = timing_row(small, few)
        table[f"{name}, {len(files) * count:,} rows"] = timing_row(large, files, small)
        seconds = large.seconds
        print(name, small, large, flush=True)
    return table_of(table, "Fit")


def traffic(fit: object, frame: pd.DataFrame) -> dict[str, str]:
    """The pickled bytes of the job that one partition gets, and of the sums that it returns, in each pass."""
    import dask
    import dask.dataframe as dd

    sizes, run = [], passes._run

    def weighed(job: passes.Job, number: int, part: pd.DataFrame) -> object:
        sums = run(job, number, part)
        sizes.append([len(pickle.dumps(each)) / 1e3 for each in (job, sums)])
        return sums

    with mock.patch.object(passes, "_run", weighed), dask.config.set(scheduler="sync"):
        fit(dd.from_pandas(frame, npartitions=1))
    sent, returned = np.transpose(sizes)
    return {
        "Passes": str(len(sizes)),
        "Returned in a pass, median": f"{np.median(returned):,.0f} kB",
        "Returned in a pass, most": f"{returned.max():,.0f} kB",
        "Both ways, all passes": f"{sent.sum() + returned.sum():,.0f} kB",
    }


def traffic_table(count: int, levels: int) -> pd.DataFrame:
    frame = rows(0, count)
    wide = frame.assign(g=pd.Categorical(np.random.default_rng(1).integers(0, levels, count)))
    fits = {
        "`ols`, 20 columns": (lambda data: penreg.ols("y ~ .", data).fit(), frame),
        "`logit`, 20 columns": (lambda data: penreg.logit("y ~ .", data).fit(), frame),
        '`logit`, 20 columns, `fit("cv")`': (lambda data: penreg.logit("y ~ .", data).fit("cv"), frame),
        f"`ols`, {levels + 20:,} columns": (lambda data: penreg.ols("y ~ .", data).fit("bic"), wide),
    }
    return table_of({name: traffic(*each) for name, each in fits.items()}, "Fit")


def tables(settings: Settings) -> Tables:
    count, number, levels = (2000, 10, 10) if settings.quick else (FILE_ROWS, FILES, 1980)
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{seed:03}.parquet" for seed in range(number)]
        for seed, file in enumerate(files):
            rows(seed, count).to_parquet(file)
        return {"traffic": traffic_table(count, levels), "timing": timing_table(files, count)}
