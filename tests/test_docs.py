"""The manual's examples run, and the scripts behind its tables work."""

import re
import runpy
from functools import partialmethod

import joblib
import numpy as np
import pytest
from support import ROOT

import penreg
from benchmarks import (
    coverage,
    imputation_study,
    outcome_coverage,
    outputs,
    real_data,
    unequal_rows,
    validation_study,
)
from benchmarks.papers.__main__ import main as papers
from penreg.results.validating import Validating

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def few_resamples(monkeypatch):
    """An example that validates with the default number would take minutes."""
    monkeypatch.setattr(Validating, "validate", partialmethod(Validating.validate, reps=2))
    monkeypatch.setattr(joblib.parallel.LokyBackend, "effective_n_jobs", lambda self, n_jobs: 1)


def before_a_long_validation(output):
    return re.split(r".*: internal validation\n(?=(?s:.*)samples: +(?:2|200) of)", outputs.masked(output))[0]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("error::UserWarning:penreg", "error::FutureWarning:penreg")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run_without_a_warning(page, tmp_path, monkeypatch, few_resamples):
    monkeypatch.chdir(tmp_path)
    study = penreg.datasets.load("pbc").drop(columns=["id", "time"])
    study["outcome"] = np.where(study.pop("status") == 2, "died", "alive")
    study.to_csv("study.csv", index=False)
    namespace = {}
    for example in examples(page):
        exec(example, namespace)
    assert "penreg" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_output_shown_is_what_the_example_prints(page, tmp_path, monkeypatch, few_resamples):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    found = list(outputs.outputs(text))
    assert len(found) == text.count("```text"), "an output block must come right after its example"
    for example, printed in found:
        shown, now = map(before_a_long_validation, (example["shown"], printed))
        assert shown == now, "run `make outputs`"


@pytest.mark.parametrize("name", ["README.md", "docs/index.md"])
def test_a_first_page_shows_output_and_the_plot_that_it_saves(name):
    text = (ROOT / name).read_text(encoding="utf-8")
    assert "```text" in text and 'savefig("path.png"' in text and "figures/path.png)" in text


def test_stale_output_is_rewritten_but_rounding_error_is_left(tmp_path):
    page, example = tmp_path / "page.md", "```python\nprint({!r})\n```\n\n```text\n{}\n```\n"
    noise = example.format("optimality 3e-15", "optimality 0e+00")
    page.write_text(example.format("0.552", "0.551") + noise + example.format("1e-05", "2e-05"))
    outputs.rewrite(page)
    assert page.read_text() == example.format("0.552", "0.552") + noise + example.format("1e-05", "1e-05")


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


def test_the_coverage_study_runs(capsys):
    coverage.main(["--reps", "2", "--jobs", "1", "--only", "A", "Cox"])
    assert "| Cox, p 20 |" in capsys.readouterr().out
    narrow = [f"{name}, p 20" for name in outcome_coverage.MODELS]
    outcome_coverage.main(["--reps", "2", "--jobs", "1", "--only", *narrow])
    assert re.findall(r"^\| (.*, p 20) \|", capsys.readouterr().out, re.MULTILINE) == narrow


def test_the_studies_of_validation_and_imputation_run(capsys, monkeypatch):
    validation_study.main(["--reps", "1", "--jobs", "1", "--only", "Logistic, lambda 0"])
    imputation_study.main(["coverage", "--reps", "1", "--jobs", "1"])
    printed = capsys.readouterr().out
    assert "| Logistic, lambda 0 | 0." in printed and "| Cox, lognormal |" in printed
    assert re.fullmatch(r"[\d.]+, [\d.]+", imputation_study.cost("ols", 60, 10, "auto", 0.3))
    monkeypatch.setattr(unequal_rows, "SIZES", [60])
    unequal_rows.main(["--reps", "1", "--jobs", "1"])
    assert "| Matched pairs |" in capsys.readouterr().out
