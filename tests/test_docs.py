"""The manual's examples run, and the scripts behind its tables work."""

import re
import runpy

import numpy as np
import pytest
from support import ROOT

import penreg
from benchmarks import coverage, real_data, speed
from benchmarks.papers.__main__ import main as papers

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("error::UserWarning:penreg", "error::FutureWarning:penreg")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = penreg.datasets.load("pbc").drop(columns=["id", "time"])
    study["outcome"] = np.where(study.pop("status") == 2, "died", "alive")
    study.to_csv("study.csv", index=False)
    namespace = {}
    for example in examples(page):
        exec(example, namespace)
    assert "penreg" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "docs/examples/demo.py"))
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("(GCV)", "side by side", "odds ratio", "Huber"))


def test_the_papers_in_quick_mode(tmp_path):
    papers(["--quick", "--jobs", "1", "--out", str(tmp_path)])
    assert len(list(tmp_path.glob("figures/*.png"))) == 5
    for name in ("fan-li.md", "ghosh.md", "kanba-naito.md"):
        made, published = (
            set(re.findall("<!-- .* -->", (at / name).read_text(encoding="utf-8")))
            for at in (tmp_path, ROOT / "docs")
        )
        assert len(made) > 2 and made <= published


def test_a_few_of_the_real_data_sets(capsys):
    names = ["AER/Affairs", "MASS/Cars93", "MASS/Insurance", "DAAG/ais", "vcdExtra/ICU", "COUNT/ships"]
    records = real_data.main(["--jobs", "1", "--only", *names])
    assert len(records) == len(names) and records["errors"].all() and records["refused"].isna().all()
    assert records["default"].count() > 0 and "Over 1.2 times" in capsys.readouterr().out


def test_the_benchmarks_run(capsys):
    coverage.main(["--reps", "2", "--jobs", "1", "--only", "A", "Cox"])
    assert "| Cox, p 20 |" in capsys.readouterr().out
    (row,) = speed.measure("small", {"penreg_fit": [speed.sys.executable, str(speed.PEERS / "run.py")]})
    assert row["length"] == 100 and row["optimality"] <= 1e-6
