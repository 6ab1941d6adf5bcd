"""The logic of `make bench`, on tiny inputs and with a pretended clock."""

import re
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from benchmarks import real_data
from benchmarks.peers import timing, with_penreg
from benchmarks.peers.run import read_input
from benchmarks.speed import __main__ as speed
from benchmarks.speed import absorb, busy, cells, classes, factors, partitions
from benchmarks.speed.processes import Packages, Run, in_turns, stored
from benchmarks.workloads import WORKLOADS, Workload, generate


@pytest.mark.parametrize(
    ("setup", "times", "runs"), [(0, [6, 1], 1), (9, [2, 1], 1), (0, [3, 1, 2, 0.5], 2), (0, [1e-3] * 99, 30)]
)
def test_the_best_time_counts_and_a_long_run_is_not_repeated(setup, times, runs, monkeypatch):
    clock, made = [0.0], []

    def call(_):
        made.append(times[len(made)])
        clock.append(made[-1])

    monkeypatch.setattr(timing, "perf_counter", lambda: sum(clock))
    figures, _ = timing.measure(lambda: clock.append(setup), call)
    assert len(made) == runs and figures["seconds"] == pytest.approx(min(times[:runs]))


def test_packages_take_turns_and_keep_their_best_times():
    times, order = {"ours": [3, 1, 2], "slow": [9], "flaky": [2, np.nan, 4], "failed": [np.nan]}, []

    def call(name):
        order.append(name)
        return Run(times[name].pop(0), peak=len(order))

    runs = in_turns({name: partial(call, name) for name in times})
    assert order == [*times, "ours", "flaky", "ours", "flaky"]
    assert [(run.seconds, run.peak) for run in runs.values()][:3] == [(1, 1), (9, 2), (2, 3)]


def test_a_run_that_compiled_is_not_counted():
    import numba

    kernel = numba.njit(lambda: 1)
    _, was_compiled = timing.measure(lambda: bool(kernel.signatures), lambda given: kernel() and given)
    assert was_compiled


def test_a_frame_arrives_with_its_factors():
    frame = factors.frame_of(200, (3, 5))
    with stored("frame", frame) as folder:
        pd.testing.assert_frame_equal(read_input(folder)["frame"], frame)


def test_a_solver_is_checked_at_its_own_lambdas():
    data = generate(Workload(100, 4, "cox"))
    with stored("cox", **data) as folder:
        run = Packages().run("penreg", "fit", folder, family="cox", grid="own", rule="cv", penalty="lasso")
    length, worst = cells.length_and_optimality(run, "cox", "lasso", data).split(", ")
    assert int(length) == 100 and float(worst) < 1e-5 and run.arrays["lams"][-1] < 0.5 * data["lams"][-1]
    assert float(cells.length_and_optimality(run, "cox", "scad", data).split(", ")[1]) > 1e-2


@pytest.mark.parametrize(("kind", "other"), list(permutations(classes.PEERS)))
def test_a_multinomial_path_is_checked_against_its_own_penalty(kind, other):
    data = classes.with_classes(generate(Workload(100, 10))["X"], 0.3, kind)
    found = with_penreg.classes(with_penreg.with_constant(data), "multinomial", kind)
    assert classes.optimality(kind, data, **found) < 1e-5 < 1e-2 < classes.optimality(other, data, **found)


def test_a_failure_is_recorded_and_gives_no_ratio(tmp_path):
    packages = Packages({"glum": str(tmp_path / "no-python")})
    failed, absent = packages.run("penreg", "no_such_call", tmp_path), packages.run("glum", "path", tmp_path)
    assert (cells.seconds(failed), cells.seconds(absent)) == ("failed", "not installed")
    assert len(packages.failures) == 1 and "no_such_call" in packages.failures[0]
    assert cells.ratio(failed, Run(1.0)) == cells.ratio(Run(1.0), absent) == ""
    assert cells.ratio(Run(1.0), failed, Run(4.0), Run(2.0)) == "**0.50**"


def test_differences_are_relative_to_the_peer():
    ours, theirs = (Run(arrays={"bse": np.array(bse)}) for bse in ([100.1, 0.97], [100, 1]))
    assert absorb.largest_difference(ours, theirs, "bse") == "3e-02"


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A copy of docs/speed.md, for a benchmark whose solvers all take a second and select nothing."""

    def run(self, package, call, folder, **options):
        data = read_input(folder)
        width = 1 + data["X"].shape[1] if "X" in data else 1
        width *= classes.CLASSES if call == "classes" else 1
        arrays = dict.fromkeys(("lams", "params", "bse"), np.ones(1))
        return Run(1.0, 0.0, 0.0, arrays | {"coefs": np.zeros(width)})

    monkeypatch.setattr(Packages, "run", run)
    monkeypatch.setattr(Packages, "has", lambda self, package: True)
    monkeypatch.setattr(busy, "typical_seconds", lambda data, processes: 2.0 + processes)
    monkeypatch.setattr(
        partitions, "measured", lambda model, files, *_: partitions.Measured(len(files), 2, 0, 0)
    )
    monkeypatch.setattr(partitions, "traffic", lambda fit, frame: {"Passes": "2"})
    monkeypatch.setattr(speed, "DOCS", tmp_path)
    (tmp_path / "speed.md").write_bytes((ROOT / "docs/speed.md").read_bytes())
    return tmp_path / "speed.md"


def test_every_table_has_its_place_on_the_page(page, capsys):
    speed.main(["--quick"])
    printed = capsys.readouterr().out
    text = page.read_text(encoding="utf-8") + (ROOT / "docs" / partitions.PAGE).read_text(encoding="utf-8")
    markers = set(re.findall("<!-- (.*) -->", text)) - {"end", "scale"}
    assert "| 10 s (10.0 times) |" in printed
    assert set(re.findall(r"^(.+)\n\n\|", printed, re.MULTILINE)) == markers
    assert all(f"| {name} | **1.00** 1000 (" in printed for name in WORKLOADS)


def test_one_part_rewrites_only_its_table(page):
    def without_busy():
        return re.sub("<!-- busy -->.*?<!-- end -->", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)

    before = without_busy()
    speed.main(["--part", "busy", "--write"])
    assert "| **1.33** | 4.00 s | 3.00 s |" in page.read_text(encoding="utf-8") and without_busy() == before
    with pytest.raises(SystemExit):
        speed.main(["--quick", "--write"])


def test_the_slowest_real_data_set_is_named():
    records = pd.DataFrame(
        {"name": list("abcde"), "model": ["ols"] * 3 + ["rlm"] * 2, "seconds": [1, 9, 2, 4, np.nan]}
    )
    table = real_data.time_table(records)
    assert table.loc["All"].tolist() == ["3.00 s", "9.0 s", "`b`"]
    assert table.loc["`rlm`", "Slowest data set"] == "`d`"
