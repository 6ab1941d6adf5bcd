import importlib
import io
import os
import re
import shutil
import subprocess
import sys
import threading

import pytest
from support import ROOT, model

import penreg
from penreg import _progress


@pytest.mark.parametrize("module", ["", ".penalties", ".datasets", ".theory", ".simulation", ".sklearn"])
def test_everything_exported_is_documented(module):
    documented = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    assert set(importlib.import_module(f"penreg{module}").__all__) <= documented


def test_every_data_set_loads_and_is_credited():
    credits = (ROOT / "datasets/README.md").read_text(encoding="utf-8")
    assert len(penreg.datasets.names()) == 9
    for name in penreg.datasets.names():
        assert f"| `{name}` | {len(penreg.datasets.load(name))} |" in credits


def test_a_small_fit_imports_nothing_heavy():
    script = """import sys, penreg
str(penreg.ols('lpsa ~ .', penreg.datasets.load('prostate')).fit().debiased().summary())
print(*{'numba', 'matplotlib.pyplot', 'sklearn', 'joblib', 'tqdm', 'statsmodels.api'} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).strip() == ""


def test_an_install_that_cannot_cache_announces_its_compile_and_works(tmp_path):
    shutil.copytree(ROOT / "penreg", tmp_path / "penreg", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = tmp_path / "penreg/solvers/cd/__pycache__"
    blocked.write_text("a file in the folder's place stops even root from writing there")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    script = "import penreg; print(penreg.PenalizedOLS([1, 2, 4], [1, 2, 3]).fit(0.1, method='cd').converged)"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == "True" and done.stderr.count("compiling") == 1


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_one_bar_and_only_to_a_person(terminal, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit = model("ols").fit(0.1)
    fit.bootstrap(10)
    assert ("samples" in screen.getvalue()) == terminal and "path" not in screen.getvalue()


def test_an_interrupt_stops_the_other_threads():
    started, stopped = threading.Event(), threading.Event()

    def task(number):
        if number == 0:
            started.wait(30)
            raise KeyboardInterrupt
        try:
            with _progress.Progress(1, "work") as progress:
                started.set()
                for _ in range(3000):
                    progress.advance(0)
                    stopped.wait(0.01)
        except KeyboardInterrupt:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        _progress.parallel_map(task, [0, 1], 2, "tasks", "threads")
    assert stopped.wait(30)
