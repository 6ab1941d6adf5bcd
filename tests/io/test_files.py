"""Damaged and foreign files, what a file may name, and what crosses to other processes."""

import copy
import io
import json
import pickle
import re
import subprocess
import sys
import uuid
import zipfile

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import ROOT, frame, model, wide

import penreg


def saved(fit):
    fit.save(buffer := io.BytesIO())
    return buffer.getvalue()


def edited(content, change):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return buffer.getvalue()


def test_damage_is_noticed_or_harmless():
    fit = model("ols", formula="y ~ a + center(b)").fit(0.1)
    content, rng, noticed = saved(fit), np.random.default_rng(0), 0
    for place in rng.integers(len(content), size=300):
        damaged = bytearray(content[: place if place % 5 == 0 else None])
        damaged[place - 1 if place % 5 == 0 else place] ^= 0x55
        try:
            loaded = penreg.load(bytes(damaged))
        except ValueError as error:
            assert "it is damaged" in str(error)
            noticed += 1
        else:
            assert loaded.predict().equals(fit.predict())
    assert noticed > 200


@pytest.mark.parametrize(
    "change",
    [
        lambda name, data: b"[" * 10**5 if name == "penreg.json" else data,
        lambda name, data: data.replace(b'"state"', b'"state": 1, "x"'),
        lambda name, data: data.replace(b'"params"', b'"other"'),
        lambda name, data: data.replace(b"(100, 6), }        ", b"(10000000000, 6), }"),
    ],
)
def test_a_whole_archive_with_the_wrong_contents(change):
    with pytest.raises(ValueError, match="it is damaged"):
        penreg.load(edited(saved(model("ols").fit(0.1)), change))


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_small_file_may_not_unpack_to_a_huge_one(packing):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", packing) as archive:
        archive.writestr("penreg.json", b" " * 2**26)
    with pytest.raises(ValueError, match="damaged .*would unpack to"):
        penreg.load(buffer.getvalue())


@pytest.mark.parametrize("kind", ["call", "object"])
@pytest.mark.parametrize(
    "name",
    [
        "builtins:dict",
        "collections:Counter",
        "pandas:DataFrame",
        "penreg:compare",
        "patsy.contrasts:code_contrast_matrix",
    ],
)
def test_loading_builds_no_type_that_is_not_listed(kind, name):
    def change(_, data):
        return re.sub(rb'"call": \["penreg:SCAD"', f'"{kind}": ["{name}"'.encode(), data)

    with pytest.raises(ValueError, match="none of the types that a saved result holds"):
        penreg.load(edited(saved(model("ols").fit(0.1)), change))


def test_the_users_own_module_is_imported_only_when_it_is_used(tmp_path, monkeypatch):
    (tmp_path / "own_code.py").write_text(
        "import numpy as np, penreg\n"
        "def halved(x): return x / 2\n"
        "class Log(penreg.Penalty):\n"
        "    def __init__(self, k): self.k = k\n"
        "    def value(self, theta, lam): return lam * np.log1p(self.k * np.abs(theta))\n"
        "    def derivative(self, theta, lam): return lam * self.k / (1 + self.k * np.abs(theta))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import own_code

    fit = model("ols", formula="y ~ halved(a) + b", penalty=own_code.Log(2), eval_env=vars(own_code)).fit(0.1)
    fit.save(tmp_path / "fit")
    assert isinstance(penreg.load(tmp_path / "fit").penalty, own_code.Log)
    script = f"""import sys, penreg
sys.path.append({str(tmp_path)!r})
fit = penreg.load({str(tmp_path / "fit")!r})
print('own_code' in sys.modules, fit.penalty, fit.model.fit(0.1).predict(dict(a=1.0, b=0.0)).item())"""
    imported, penalty, prediction = subprocess.check_output(
        [sys.executable, "-c", script], cwd=ROOT, text=True
    ).split()
    assert (imported, penalty) == ("False", "Log()")
    assert float(prediction) == pytest.approx(fit.predict({"a": 1.0, "b": 0.0}).item())


def test_a_file_holds_nothing_of_patsys_private_state():
    terms = "bs(a, 4) + center(b) + scale(c) + te(cr(d, df=3), cc(e, df=3), constraints='center')"
    document = zipfile.ZipFile(io.BytesIO(saved(model("ols", formula=f"y ~ {terms}").fit(0)))).read(
        "penreg.json"
    )
    assert json.loads(document)["format"] == 2 and b'"knots"' in document
    assert not re.findall(rb'"(_\w+|patsy\.[\w:.]+)"', document)


@pytest.mark.parametrize(
    "index",
    [
        [uuid.UUID(int=k) for k in range(100)],
        [bytes([k]) for k in range(100)],
        pd.date_range("2020", periods=100, freq="min").time,
        pd.period_range("2020", periods=100, freq="M"),
        pd.interval_range(0, 100),
        pd.CategoricalIndex(list("uv") * 50),
    ],
    ids=lambda index: type(index[0]).__name__,
)
def test_any_common_index_is_saved(index):
    assert list(penreg.load(saved(model("ols", frame().set_axis(index)).fit(0.1))).resid.index) == list(index)


@pytest.mark.parametrize("distribution", [stats.t(4), stats.t(df=4, scale=2), stats.laplace])
def test_a_link_from_any_distribution_is_saved(distribution):
    family = sm.families.Binomial(sm.families.links.CDFLink(distribution), check_link=False)
    fit = penreg.glm("y ~ a", frame("logit"), family).fit(0)
    assert penreg.load(saved(fit)).predict(frame()).equals(fit.predict(frame()))


class Label:
    pass


def test_what_cannot_be_saved_is_named_and_can_still_be_pickled():
    fit = model("ols", frame().set_axis([Label() for _ in range(100)])).fit(0.1)
    with pytest.raises(
        ValueError, match="in the data's index, an object of the class Label.*remove_data=True"
    ):
        saved(fit)
    assert_array_equal(cloudpickle.loads(cloudpickle.dumps(fit)).resid, fit.resid)
    local = model("ols", formula="y ~ sq(a)", eval_env={"sq": lambda v: v**2}).fit(0.1)
    assert cloudpickle.loads(cloudpickle.dumps(local)).predict(frame()).equals(local.predict(frame()))


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize("kind", ["logit", "rlm", "cox"])
def test_everything_that_a_user_holds_can_be_copied_and_pickled(kind, twin):
    built = model(kind, formula="y ~ np.abs(c) + bs(a, 4) + b")
    fit = built.fit("bic")
    assert twin(built).fit("bic").params.equals(fit.params)
    for path in (fit.path, built.fit_path()):
        assert twin(path).table.equals(path.table)
        assert_allclose(twin(path).at(fit.lam).params, fit.params, atol=1e-6)
    assert twin(fit.get_prediction()).summary_frame().equals(fit.get_prediction().summary_frame())
    for each in (fit.debiased(), fit.bootstrap(2), fit.stability_selection(2)):
        assert str(twin(each).summary()) == str(each.summary())


def test_a_wide_ridge_path_can_be_pickled():
    path = penreg.PenalizedOLS(*wide(), penalty="ridge").fit_path()
    assert pickle.loads(pickle.dumps(path)).table.equals(path.table)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_any_joblib_backend(backend):
    def work():
        fit = model("ols", formula="y ~ a + np.abs(b)").fit("cv", n_jobs=2)
        return [fit.lam, *fit.bootstrap(6, n_jobs=2).bse]

    with joblib.parallel_config(backend=backend):
        found = work()
    with joblib.parallel_config(backend="threading"):
        assert_allclose(found, work())


def test_a_cache_of_compiled_code_that_cannot_be_read_or_written(tmp_path, monkeypatch):
    import numba
    from numba.core import caching

    from penreg._compiling import kernel

    def twice(x):
        return 2 * x

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(twice)(2) == 4
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(b"")
    assert kernel(twice)(2) == 4
    mended = kernel(twice)
    assert mended(2) == 4 and mended.stats.cache_hits
    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full_disk)
    assert kernel(twice)(2.0) == 4
