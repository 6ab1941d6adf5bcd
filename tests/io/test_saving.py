import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from saved.make_released_pickles import shown
from saved.make_saved import data_of, debiased_numbers, own_numbers
from scipy import sparse
from support import KINDS, ROOT, frame, model, wide

import penreg

FORMULA = (
    "y ~ bs(a, 4) + center(b) * g + np.exp(c / divisor) + C(pd.cut(d, [-9, 0, 9]), Sum) + cr(e, df=3, "
    "constraints='center')"
)


@pytest.mark.parametrize("path", sorted((ROOT / "tests/saved").glob("*.penreg")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:.*lwt.mean.* is worked out anew")
def test_every_released_format_still_opens_whole(path):
    fit, expected = penreg.load(path), json.loads(path.with_suffix(".json").read_text())
    assert dict(zip(fit.model.exog_names, np.asarray(fit.params).tolist())) == expected["params"]
    assert fit.lam == expected["lam"] and own_numbers(fit) == expected.get("own", {})
    assert_allclose(fit.bse, expected["bse"])
    assert_allclose(fit.predict(data_of(path.stem.split("-")[1])[:5]), expected["predictions"])
    assert fit.penalty is None or f"{fit.lam:.4g}" in str(fit.summary())
    if path.stem.endswith("stripped"):
        assert len(fit.path.table) == 100
        return
    if fit.path is not None and not path.stem.endswith("remedied"):
        assert_allclose(fit.path.at(fit.lam).params, fit.params, rtol=1e-5, atol=1e-7)
    with penreg._messages.silenced():
        assert np.isfinite(np.asarray(fit.debiased().bse)).all() != path.stem.endswith("nested")
        assert len(fit.bootstrap(2).draws) == 2


@pytest.mark.parametrize("kind", ["ols", "logit", "rlm", "cox"])
def test_all_that_a_release_could_pickle_still_opens_and_pickles_again(kind):
    held, expected = pickle.loads((ROOT / f"tests/saved/released-{kind}.pickle").read_bytes())
    for each in (held, pickle.loads(pickle.dumps(held))):
        for name, numbers in shown(each).items():
            assert_allclose(numbers, expected[name], rtol=1e-5, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/saved/debiased").glob("*.penreg")), ids=lambda x: x.stem
)
def test_saved_debiased_estimates_still_open_whole(path):
    debiased, expected = penreg.load(path), json.loads(path.with_suffix(".json").read_text())
    assert debiased.controls == expected["controls"] and list(debiased.notes) == expected["notes"]
    for name, numbers in debiased_numbers(debiased).items():
        assert_allclose(numbers, expected[name], rtol=1e-10, atol=1e-14, err_msg=name)


def test_there_is_a_saved_file_of_each_model_in_each_format():
    for number in range(1, penreg.io.format2.FORMAT + 1):
        for name in ["ols", "glm", "rlm", "cox"] + ["mnlogit", "ordinal", "negbin", "quantreg"] * (
            number > 1
        ):
            assert (ROOT / f"tests/saved/format{number}-{name}.penreg").exists()
    assert list((ROOT / "tests/saved/debiased").glob(f"format{penreg.io.format2.FORMAT}-*.penreg"))


def test_a_new_process_predicts_and_prints_the_same(tmp_path):
    expected = []
    for kind in KINDS:
        data = frame(kind).assign(g=list("uvvw") * 25)
        fit = model(kind, data, FORMULA, penalty="lasso", eval_env={"divisor": 2.0, "pd": pd}).fit(0.02)
        data[:9].to_csv(tmp_path / f"{kind}.csv")
        expected += 2 * [str(fit.summary()), fit.predict(data[:9]).round(9).tolist()]
        data[["a", "b"]] *= 3
        fit.save(tmp_path / f"{kind}.penreg")
        (tmp_path / f"{kind}.pickle").write_bytes(pickle.dumps(fit))
    script = f"""
import json, pickle, sys, pandas, penreg
found = []
for kind in {KINDS}:
    stem = sys.argv[1] + "/" + kind
    for fit in (pickle.load(open(stem + ".pickle", "rb")), penreg.load(stem + ".penreg")):
        found += [str(fit.summary()), fit.predict(pandas.read_csv(stem + ".csv")).round(9).tolist()]
print(json.dumps(found))
"""
    assert json.loads(subprocess.check_output([sys.executable, "-c", script, tmp_path], cwd=ROOT)) == expected


@pytest.mark.parametrize(
    "make",
    [
        lambda: penreg.PenalizedOLS(*wide(), penalty="ridge").fit(1.0),
        lambda: penreg.PenalizedOLS(wide()[0], sparse.csr_array(wide()[1])).fit("ebic"),
        lambda: model(
            "ols", frame().set_axis(pd.date_range("2020", periods=100, tz="Europe/Paris"))
        ).fit_stepwise(cov_type="HAC"),
        lambda: (
            model("ols", frame().set_axis(pd.MultiIndex.from_product([list("wxyz"), range(25)])))
            .fit()
            .refit()
        ),
        lambda: model("poisson", penalty=penreg.Lq([0.1, 0.3]), exposure=np.full(100, 2.0)).fit(
            penreg.PriorRule("alpha1")
        ),
        lambda: penreg.glm("y ~ .", frame("poisson"), sm.families.NegativeBinomial(alpha=0.3)).fit(
            penreg.CV(np.arange(100) % 3)
        ),
        lambda: model("rlm", M="lad", penalty="tcs").fit(),
    ],
)
@pytest.mark.filterwarnings("ignore:Drawing single rows")
def test_a_round_trip_keeps_everything(make):
    fit = make()
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(
        pd.Series(loaded.resid), pd.Series(fit.resid), check_freq=False, check_index_type=False
    )
    assert_array_equal(loaded.bootstrap(2).draws, fit.bootstrap(2).draws)


def test_what_cannot_be_saved_fails_at_saving_and_spares_the_old_file(tmp_path):
    target = tmp_path / "fit.penreg"
    model("ols").fit().save(target)
    before = target.read_bytes()
    fit = penreg.ols("y ~ double(a)", frame(), eval_env={"double": lambda x: 2 * x}).fit()
    with pytest.raises(ValueError, match="cannot be saved.*lambda.*cannot be imported"):
        fit.save(target)
    assert target.read_bytes() == before and list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("kind", ["ols", "cox"])
def test_remove_data_really_shrinks(kind):
    data = frame(kind, 5000)
    fit = model(kind, data).fit("bic")
    size, text, predictions = len(pickle.dumps(fit)), str(fit.summary()), fit.predict(data)
    fit.remove_data()
    assert (
        len(pickle.dumps(fit)) < size / 8 and fit.model.exog is None and not hasattr(fit.model.data, "frame")
    )
    bare = pickle.loads(pickle.dumps(fit))
    assert (
        str(bare.summary()) == text and bare.predict(data).equals(predictions) and len(bare.path.table) == 100
    )
    for act in (bare.debiased, bare.predict, lambda: bare.resid, lambda: bare.path.at(0.1)):
        with pytest.raises(ValueError, match="remove_data"):
            act()


def test_foreign_and_future_files(tmp_path):
    (tmp_path / "text").write_text("hello")
    with zipfile.ZipFile(tmp_path / "future", "w") as archive:
        archive.writestr("penreg.json", '{"format": 99}')
    for name, message in (("text", "not a file written by"), ("future", "format 99.*upgrade")):
        with pytest.raises(ValueError, match=message):
            penreg.load(tmp_path / name)
