"""How often the data are read, what is sent, and on which schedulers."""

import io
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import patsy
import pytest
from distributed import Client, LocalCluster
from in_parts import CLUSTERED, TERMS, assert_same, both, cut, of_parts, rows

from penreg import _progress, logit, ols
from penreg.partitioned import passes


def reads_of(model, formula, n=600, **fit):
    """From the model's construction to the end of its fit."""
    reads = []
    found = model(formula, cut(rows(n), [n // 2], reads.append)).fit(**fit)
    assert len(found.path.lams) == 100 and reads.count(0) == reads.count(1)
    return reads.count(0)


@pytest.mark.parametrize(
    ("terms", "fit"),
    [(TERMS, {}), (TERMS, {"lam": "cv"}), (TERMS, CLUSTERED), ("bs(a, 5) + g", {"lam": "bic"})],
)
def test_a_linear_fit_reads_the_data_at_most_four_times(terms, fit):
    assert reads_of(ols, f"y ~ {terms}", 5000, **fit) <= 4


@pytest.mark.parametrize(("n", "fit"), [(600, {}), (20_000, {}), (600, {"lam": "cv"})])
def test_a_logistic_fit_reads_the_data_at_most_thirty_times(n, fit):
    assert reads_of(logit, f"event ~ {TERMS} + w + o", n, **fit) <= 30


def test_what_a_partition_returns_does_not_grow_with_its_rows(monkeypatch):
    run, largest = passes._run, {}

    def weighed(job, number, frame):
        sums = run(job, number, frame)
        largest[len(frame)] = max(largest.get(len(frame), 0), len(pickle.dumps(sums)))
        return sums

    monkeypatch.setattr(passes, "_run", weighed)
    logit(f"event ~ {TERMS}", cut(rows(21_000), [1000])).fit(0.02, **CLUSTERED).debiased()
    assert largest[20_000] <= 1.01 * largest[1000]


def test_only_the_columns_in_the_model_are_read(tmp_path, monkeypatch):
    rows().to_parquet(tmp_path / "rows.parquet")
    run, seen = passes._run, set()
    monkeypatch.setattr(
        passes, "_run", lambda job, number, frame: seen.update(frame) or run(job, number, frame)
    )
    ols("y ~ np.log(w) + g", dd.read_parquet(tmp_path), offset="o").fit()
    assert seen == {"y", "w", "g", "o"}


@pytest.mark.parametrize(
    ("change", "lam"),
    [
        (lambda d: d.iloc[1:], 0.1),
        (lambda d: d.assign(a=d["c"]), 0.1),
        (lambda d: d.assign(y=-d["y"]), 0.1),
        (lambda d: d[::-1], "cv"),
    ],
)
def test_rows_that_change_between_passes_are_noticed(change, lam):
    parts = [rows(), rows(seed=1)]
    model = ols("y ~ a + b", of_parts(parts))
    parts[1] = change(parts[1])
    with pytest.raises(ValueError, match="gave other rows in this pass"):
        model.fit(lam)


@pytest.mark.parametrize(
    "terms", ["bs(a, 4) + te(cr(b, 3), c)", "spline(a, 4) + C(g, Treatment('q')) + C(t, coding) + poly(b, 2)"]
)
def test_jobs_and_their_sums_can_be_sent_to_another_process(terms, monkeypatch):
    def sent(thing):
        return pickle.loads(cloudpickle.dumps(thing))

    run, names = passes._run, {"spline": patsy.bs, "coding": patsy.Sum(3)}
    monkeypatch.setattr(passes, "_run", lambda job, number, frame: sent(run(sent(job), number, frame)))
    ours, reference = both(
        ols, f"y ~ {terms}", rows(), {"lam": "cv", **CLUSTERED}, debias=True, eval_env=names
    )
    assert np.allclose(sent(ours.predict(cut(rows()))).compute(), reference.predict())


def test_one_model_in_several_threads_and_in_a_pickle():
    ours, reference = (
        logit("event ~ a + b", each) for each in (dd.from_pandas(rows(), npartitions=2), rows())
    )
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(ours.fit, lams := [0.1, 0.03, 0.01]))
    for fit, lam in zip([*fits, pickle.loads(pickle.dumps(ours)).fit(0)], [*lams, 0]):
        assert_same(fit, reference.fit(lam))


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0.0)
    monkeypatch.setattr(
        sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    )
    return terminal


def test_the_default_scheduler_shows_each_pass(screen, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen)
    with dask.config.set(scheduler=None):
        ours = ols(f"y ~ {TERMS}", cut(rows())).fit()
    assert_same(ours, ols(f"y ~ {TERMS}", rows()).fit())
    assert "pass 1:" in screen.getvalue() and "pass 3:" in screen.getvalue() and "/6" in screen.getvalue()


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_worker_that_is_stopped_during_a_fit_changes_nothing(tmp_path, screen, monkeypatch):
    def read(number):
        """In the fifth pass, the worker that reads the last partition dies, with the sums that it holds."""
        import os

        if number == 5:
            with open(tmp_path / "reads", "a") as file:
                file.write(".")
            if (tmp_path / "reads").stat().st_size == 5:
                os._exit(1)

    def fit(data):
        return logit("event ~ a + np.log(w) + g", data).fit(0.02)

    reference, data = fit(cut(rows())), cut(rows(), read=read)
    monkeypatch.setattr(sys, "stderr", screen)
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1", "silence_logs": 50}
    with (
        dask.config.set(scheduler=None),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.nthreads())
        ours = fit(data)
        assert len(before - set(client.nthreads())) == 1
        assert np.allclose(ours.predict().compute(), reference.predict(rows()))
    assert ours.params.equals(reference.params) and ours.bse.equals(reference.bse)
    assert "pass 6:" in screen.getvalue()
