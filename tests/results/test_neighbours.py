import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from support import ROOT, frame, model


def test_summary_col():
    fits = [model(kind).fit("bic") for kind in ("ols", "logit")]
    table = summary_col(fits, stars=True).tables[0]
    assert table.loc["a"].tolist() == [f"{fit.params['a']:.4f}***" for fit in fits] and "*" not in "".join(
        table.loc["c"]
    )


def test_stargazer_gives_no_stars_to_a_dropped_term():
    fits = [model(kind).fit("bic") for kind in ("ols", "logit", "cox")]
    from stargazer.stargazer import Stargazer

    rows = {line.split("&")[0].strip(): line for line in Stargazer(fits).render_latex().splitlines()}
    assert "***" in rows["a"] and f"{fits[0].params['a']:.3f}" in rows["a"] and "*" not in rows["e"]
    assert "0.000<sup>*" not in Stargazer(fits).render_html()


def test_maketables():
    from maketables import ETable

    fit = model("ols").fit("bic")
    table = ETable([fit]).df.iloc[:, 0].droplevel(0)
    assert f"{fit.params['a']:.3f}" in table["a"] and "*" not in table["e"]


@pytest.mark.filterwarnings("ignore")
def test_marginaleffects():
    from marginaleffects import avg_slopes, predictions
    from marginaleffects.statsmodels import ModelStatsmodels

    fit = model("logit", frame("logit").assign(g=list("uv") * 50)).fit("bic")
    mean = fit.fittedvalues
    effects = avg_slopes(ModelStatsmodels(fit), variables="a")
    assert effects["estimate"][0] == pytest.approx(fit.params["a"] * (mean * (1 - mean)).mean(), rel=1e-4)
    assert_allclose(predictions(ModelStatsmodels(fit))["std_error"], fit.get_prediction().se_mean, rtol=1e-3)


@pytest.mark.parametrize("terms", [None, ["b", "e"]])
def test_table_makers_take_debiased_estimates(terms):
    from stargazer.stargazer import Stargazer

    fit = model("logit").fit("bic")
    debiased = fit.debiased(terms)
    assert summary_col([fit, debiased]).tables[0].loc["e"].iloc[1] == f"{debiased.params['e']:.4f}"
    assert f"({debiased.bse['e']:.3f})" in Stargazer([fit, debiased]).render_latex()


@pytest.mark.filterwarnings("ignore")
def test_marginaleffects_with_a_level_that_no_row_has():
    from marginaleffects import avg_slopes
    from marginaleffects.statsmodels import ModelStatsmodels

    fit = model("ols", frame().assign(g=pd.Categorical(list("uv") * 50, list("uvw")))).fit(0)
    assert avg_slopes(ModelStatsmodels(fit), variables="g")["estimate"][0] == pytest.approx(
        fit.params["g[T.v]"]
    )


@pytest.mark.parametrize(
    "imports", ["stargazer.stargazer, penreg", "penreg, stargazer.stargazer", "penreg, stargazer.translators"]
)
def test_stargazer_may_be_imported_before_or_after(imports):
    script = f"""import {imports}
fit = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
assert not any("__class__" in vars(kind) for x in (fit, fit.debiased()) for kind in type(x).__mro__[:-1])
print(stargazer.stargazer.Stargazer([fit]).render_latex())"""
    lines = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).splitlines()
    rows = {line.split("&")[0].strip(): line for line in lines}
    assert "***" in rows["lcavol"] and "*" not in rows["gleason"]
