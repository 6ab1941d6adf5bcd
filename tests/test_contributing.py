"""CONTRIBUTING.md's recipes, followed on a copy of the package."""

import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT

TEXT = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
SHARED = """
import pickle, numpy as np, penreg
from numpy.testing import assert_allclose
from scipy.optimize import minimize

data = penreg.datasets.load("prostate")
X, y = data.drop(columns="lpsa").to_numpy(), data["lpsa"].to_numpy()
Z = np.column_stack([np.ones(97), (X - X.mean(axis=0)) / X.std(axis=0)])

def expectile(tau):
    def loss(b):
        r = y - Z @ b
        return np.mean(np.where(r > 0, tau, 1 - tau) * r**2)
    return minimize(loss, np.zeros(9), tol=1e-12).x

def use_it(fit):
    assert fit.converged and "lcavol" in fit.selected and np.isfinite(fit.debiased().bse).all()
    assert len(fit.bootstrap(2).draws) == 2 and np.isfinite(fit.get_prediction(data).se_mean).all()
"""
TRIALS = {
    "penalty": """
fit = penreg.ols("lpsa ~ .", data, penalty="logarithmic").fit(0.1)
b = fit.params_standardized.to_numpy()[1:]
pull = Z[:, 1:].T @ fit.resid.to_numpy() / 97
assert_allclose(pull[b != 0], (0.1 * np.sign(b) / (1 + np.abs(b)))[b != 0], atol=1e-7)
assert (b == 0).any() and np.abs(pull).max() <= 0.1
use_it(fit := penreg.logit("svi ~ lcavol + lcp + age", data, penalty=penreg.Logarithmic([1, 3])).fit("aic"))
fit.save("fit")
assert penreg.load("fit").penalty == fit.penalty
""",
    "loss": """
model = penreg.glm("lpsa ~ .", data, family="expectile")
assert_allclose(model.fit(0).params_standardized, expectile(0.9), atol=1e-5)
use_it(fit := model.fit("cv"))
assert np.isfinite([fit.resid_pearson, fit.resid_deviance, fit.get_influence().cooks_distance[0]]).all()
assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
""",
    "model": """
model = penreg.PenalizedExpectile.from_formula("lpsa ~ .", data, tau=0.2)
assert_allclose(model.fit(0).params_standardized, expectile(0.2), atol=1e-5)
use_it(fit := model.fit("cv"))
fit.save("fit")
assert "Expectile" in str(fit.summary()) and str(penreg.load("fit").summary()) == str(fit.summary())
""",
}


def steps(recipe):
    section = TEXT.split(f"## Adding a {recipe}\n")[1].split("\n## ")[0]
    return re.findall(r"```python\n# [\w ]*?(penreg/\S+)\n(.*?)```", section, re.DOTALL)


@pytest.mark.parametrize("recipe", ["penalty", "loss"])
def test_it_takes_one_new_file_and_one_line(recipe):
    (new, _), (old, line) = steps(recipe)
    assert not (ROOT / new).exists() and (ROOT / old).exists() and line.count("\n") == 1


@pytest.mark.parametrize("recipe", TRIALS)
def test_the_recipe_works(recipe, tmp_path):
    for folder in ("penreg", "datasets"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for path, code in steps(recipe) + steps("loss")[:1] * (recipe == "model"):
        with (tmp_path / path).open("a", encoding="utf-8") as file:
            file.write(code)
    if recipe == "model":
        entry, saving = re.search(r"add `(.*?)` to `_MODELS`", TEXT)[1], tmp_path / "penreg/io/format2.py"
        source = saving.read_text(encoding="utf-8").replace('    "ols": (', f'    {entry},\n    "ols": (')
        saving.write_text(
            f"from penreg.outcomes.expectile import ExpectileOutcome\n{source}", encoding="utf-8"
        )
    script = SHARED + TRIALS[recipe]
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr == "", done.stderr


def test_the_files_and_names_that_it_mentions_exist():
    prose = re.sub(r"```.*?```", "", TEXT, flags=re.DOTALL)
    for path in re.findall(r"`([\w/]+(?:/|\.py))`", prose):
        assert (ROOT / path).exists() or (ROOT / "penreg" / path).exists(), path
    source = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "penreg").rglob("*.py"))
    tour = prose[prose.index("## One fit") : prose.index("## Adding")]
    assert [name for name in re.findall(r"`(\w+)`", tour) if not re.search(rf"\b{name}\b", source)] == []
