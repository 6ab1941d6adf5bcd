import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import frame, model, wide

import penreg


def cells(table):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}


def test_the_summary_says_how_the_fit_came_about():
    text = str(model("ols", frame().assign(c=lambda d: d["c"].mask(d.index < 2))).fit("bic").summary())
    for words in (
        "SCAD(a=3.7)",
        "(BIC)",
        "LQA",
        "edf 3.00",
        "yes (optimality",
        "2 with missing",
        "0 (-)",
        "selection as given",
    ):
        assert words in text


def test_ratios_standardized_coefficients_labels_and_digits():
    fit = model("logit").fit("bic")
    table = fit.summary(0.1, exponentiate=True, labels={"a": "Age"}, digits=2)
    assert cells(table)[""][-3:] == ["odds ratio", "[0.05", "0.95]"]
    assert cells(table)["Age"][-3:] == [
        f"{np.exp(x):.2f}" for x in (fit.params["a"], *fit.conf_int(0.1).loc["a"])
    ]
    assert_allclose(
        fit.summary(standardized=True).to_frame()["estimate"],
        fit.params[1:] * frame()[list("abcde")].std(ddof=0),
    )
    assert "rate ratio" in str(model("poisson").fit().summary(exponentiate=True))
    with pytest.raises(ValueError, match="needs a log"):
        model("ols").fit().summary(exponentiate=True)
    with pytest.raises(ValueError, match="term in labels"):
        fit.summary(labels={"z": "Z"})


def test_a_small_coefficient_is_not_printed_as_zero():
    assert cells(model("ols", frame().assign(a=lambda d: d["a"] * 1e7)).fit().summary())["a"][0].endswith(
        "e-07"
    )


def test_a_wide_model_prints_what_it_selected():
    fit = penreg.PenalizedOLS(*wide()).fit("ebic")
    assert "199 dropped terms" in str(fit.summary()) and len(str(fit.summary()).splitlines()) < 20
    assert len(fit.summary().to_frame()) == 201 and "x200" in str(fit.summary(max_rows=None))
    assert "199 terms that every fit drops" in str(penreg.compare([fit]))


def test_compare_with_statsmodels_and_test_errors():
    train, test = frame(), frame(seed=1)
    fits = {"LS": smf.ols("y ~ a + c", train).fit(), "SCAD": model("ols").fit("bic")}
    table = cells(penreg.compare(fits | {"debiased": fits["SCAD"].debiased()}, test=test))
    assert table["a"][:2] == [f"{fit.params['a']:.2f} ({fit.bse['a']:.2f})" for fit in fits.values()]
    assert table["d"][:2] == ["", "0 (-)"]
    errors = [(test["y"] - fit.predict(test)) ** 2 for fit in fits.values()]
    assert table["Test error"][:2] == [f"{each.mean():.2f}" for each in errors]
    assert table["Std error"][:2] == [f"{each.sem():.2f}" for each in errors]


def test_compare_ratios_and_stars():
    fits = [smf.logit("y ~ a", frame("logit")).fit(disp=0), model("logit").fit("bic")]
    table = cells(penreg.compare(fits, exponentiate=True, stars=True, test=frame("logit", seed=1)))
    assert table["a"][0].startswith(f"{np.exp(fits[0].params['a']):.2f}*** [") and table["e"][1] == "1 (-)"


def awkward_tables():
    names = {"a": "a_1 % & $x$", "b": r"[b] {#} ~^\ <i>", "c": '*c|"d"--'}
    fit = model("logit", frame("logit").rename(columns=names | {"y": "y_%"}), "Q('y_%') ~ .").fit(0.02)
    return [
        fit.summary(exponentiate=True),
        fit.debiased().summary(),
        penreg.compare({"_&$": fit}, stars=True, title="50% & more"),
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles(tmp_path):
    body = "\n".join(table.as_latex(label=f"tab:{j}") for j, table in enumerate(awkward_tables()))
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-800:]


def test_html_keeps_text_as_text():
    for table in awkward_tables():
        assert r"[b] {#} ~^\ <i>" in [
            cell.text for cell in ElementTree.fromstring(table._repr_html_()).iter("td")
        ]


def test_the_path_plot_names_its_lines_and_marks_lambda():
    fit, given = model("ols", frame().rename(columns={"a": "$a^$"})).fit(), plt.subplots()[1]
    assert fit.path.plot(given, standardized=False) is given
    given.figure.canvas.draw()
    lines = {line.get_label(): line for line in given.lines}
    assert_allclose(lines["b"].get_ydata(), fit.path.params["b"])
    assert len(given.texts) == 5 and lines[f"chosen lambda = {fit.lam:.3g}"].get_xdata()[0] == fit.lam


def test_the_other_plots_draw_their_numbers():
    fit = model("logit").fit("cv")
    assert_allclose(fit.path.plot_criterion().lines[0].get_ydata(), fit.path.table["cv"])
    assert_allclose(fit.path.plot_criterion("bic").lines[0].get_ydata(), fit.path.table["bic"])
    debiased, boot = fit.debiased(), model("ols").fit().bootstrap(4)
    assert_allclose(
        np.array(debiased.plot(exponentiate=True).collections[0].get_segments())[:, :, 0],
        np.exp(debiased.conf_int()[1:]),
    )
    assert [bar.get_width() for bar in boot.plot_frequency().patches] == sorted(
        boot.frequency[1:], reverse=True
    )
    assert (
        len(penreg.theory.plot_rules().get_legend().texts) == len(penreg.theory.plot_penalties().lines) == 4
    )
