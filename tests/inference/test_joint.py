"""Covariances, bands, stepdown p-values, predictions and saving, after debiased()."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import QUIET, ROOT, Notice, every_kind, frame, model, wide

import penreg
from benchmarks import coverage
from penreg.inference import findings, joint

FORMULA = "y ~ a + b + c + d + e"


@pytest.mark.parametrize("cov_type", ["HC3", "nonrobust", "sandwich"])
def test_with_few_columns_contrasts_and_predictions_are_statsmodels(cov_type):
    ours = model("ols").fit("bic", cov_type=cov_type).debiased()
    theirs = smf.ols(FORMULA, frame()).fit(cov_type=cov_type.replace("sandwich", "HC2"), use_t=True)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params())
    hypotheses, R = "a + b = 1, c = d", np.random.default_rng(0).random((2, 6))
    assert_allclose(ours.cov_params(R), R @ theirs.cov_params().to_numpy() @ R.T)
    assert_allclose(ours.cov_params(column=[4, 1]), theirs.cov_params().iloc[[4, 1], [4, 1]])
    assert ours.cov_params(column=2) == pytest.approx(theirs.bse["b"] ** 2)
    assert_allclose(ours.t_test(hypotheses).tvalue, theirs.t_test(hypotheses).tvalue)
    assert ours.wald_test(hypotheses).statistic == pytest.approx(theirs.f_test(hypotheses).statistic)
    chi_square = theirs.wald_test(hypotheses, use_f=False, scalar=True)
    assert ours.wald_test(hypotheses, use_f=False).pvalue == pytest.approx(chi_square.pvalue)
    found, expected = (each.get_prediction(frame(seed=1)).summary_frame() for each in (ours, theirs))
    exact = slice(None) if cov_type == "nonrobust" else slice(2)
    assert_allclose(found.iloc[:, exact], expected.iloc[:, exact])
    assert_allclose(found, expected, atol=0.03)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("method", ["auto", "double_selection", "crossfit"])
@pytest.mark.parametrize("extra", [0, 150])
@every_kind
def test_every_method_and_model_has_one_consistent_covariance(kind, extra, method):
    data = frame(kind).assign(g=np.arange(100) % 3, c=lambda data: data["c"] + 2 * data["d"])
    data = data.join(pd.DataFrame(np.random.default_rng(1).standard_normal((100, extra))).add_prefix("z"))
    debiased = model(kind, data, "y ~ . - g + C(g)").fit(1.0).debiased(["C(g)", "c", "d"], method)
    covariance, single = debiased.cov_params(), debiased.t_test(np.eye(4))
    assert_allclose(np.diag(covariance), debiased.bse**2)
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert covariance.loc["c", "d"] < -0.3 * debiased.bse["c"] * debiased.bse["d"]  # d is most of c
    assert_allclose([single.pvalue, *single.conf_int().T], [debiased.pvalues, *debiased.conf_int().T.values])
    factor = debiased.wald_test_terms().table.loc["C(g)", "pvalue"]
    assert debiased.wald_test(np.eye(4)[:2]).pvalue == pytest.approx(factor)
    raw, stepdown, holm = debiased.pvalues, *map(debiased.adjusted_pvalues, ("romano_wolf", "holm"))
    assert (raw <= stepdown).all() and (stepdown <= holm + 1e-12).all()
    band = debiased.conf_int(joint=True)[1]
    assert (debiased.conf_int()[1] < band).all() and (band < debiased.conf_int(0.05 / 4)[1]).all()


def test_the_covariance_of_wide_estimates_is_how_they_vary_together():
    rng, contrasts = np.random.default_rng(0), []
    for _ in range(100):
        y, X = wide(80, 100, rng)
        X[:, 3] += 3 * X[:, 2]
        test = penreg.PenalizedOLS(y, X).fit(9.0).debiased([2, 3]).t_test([1, 3])
        contrasts.append([test.effect[0], test.sd[0]])
    effects, errors = np.transpose(contrasts)
    assert 0.85 < errors.mean() / effects.std() < 1.35  # without the covariance it would be over 4


def test_the_band_and_the_stepdown_against_the_multivariate_normal():
    correlation = 0.3 * np.eye(4) + 0.7
    root, normal = np.linalg.cholesky(correlation).T, stats.multivariate_normal

    def any_beyond(pvalue, count):
        limit = np.full(count, stats.norm.isf(pvalue / 2))
        return 1 - normal(cov=correlation[:count, :count], seed=0).cdf(limit, lower_limit=-limit)

    assert any_beyond(joint.pointwise_level(root, 0.05), 4) == pytest.approx(0.05, abs=0.005)
    pvalues = np.array([0.3, 0.02, 1e-9, 0.021])
    second = any_beyond(0.02, 3)  # which the next one, compared with fewer tests, may not fall below
    assert_allclose(joint.romano_wolf(root, pvalues), [0.3, second, 4e-9, second], rtol=0.1)
    assert joint.pointwise_level(np.ones((1, 50)), 0.05) == pytest.approx(0.05, abs=0.005)
    assert joint.pointwise_level(np.eye(50), 0.05) == pytest.approx(1 - 0.95 ** (1 / 50), rel=0.1)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", ["Weak, linear", "Weak, logistic", "Correlation 0.8"])
def test_wide_predictions_cover_where_the_fits_own_do_not(name):
    case, covered = coverage.CASES[name], []
    for rep in range(12):
        data, fit = coverage.fitted(case, rep)
        own = data.model().fit(0.3 if case.design.model == "linear" else 0.1, method="cd")
        covered.append(
            [coverage.prediction_coverage(case, data, each, rep)[0] for each in (fit.debiased([1]), own)]
        )
    debiased, as_given = np.mean(covered, axis=0)
    assert debiased > 0.9 and as_given < 0.7


def test_a_row_that_differs_in_one_column_is_debiased_in_that_direction():
    y, X = wide(100)
    X[:, 1:] -= X[:, 1:].mean(axis=0)
    X[:, 3] += 2 * X[:, 2]
    debiased = penreg.PenalizedOLS(y, X).fit(9.0).debiased([0, 2])
    prediction = debiased.get_prediction(np.eye(201)[:1] + np.outer([0, 50], np.eye(201)[2]))
    assert_allclose(prediction.predicted_mean, debiased.params[0] + np.array([0, 50]) * debiased.params[1])
    assert_allclose(prediction.se_mean, debiased.bse * [1, 50], rtol=0.01)


@pytest.mark.parametrize("extra", [0, 150])
def test_predictions_take_offsets_missing_rows_and_any_terms(extra):
    data = frame("poisson").assign(t=np.linspace(1, 2, 100))
    data = data.join(pd.DataFrame(np.random.default_rng(1).standard_normal((100, extra))).add_prefix("z"))
    fit, new = model("poisson", data, exposure="t").fit(1.0), data[:3].assign(e=[0, np.nan, 1])
    table = fit.debiased("a").get_prediction(new).summary_frame()
    assert table.isna().all(axis=1).tolist() == [False, True, False]
    assert_allclose(fit.debiased().get_prediction(new.assign(t=3 * new["t"])).summary_frame(), 3 * table)


@pytest.mark.filterwarnings(QUIET)
def test_only_what_rests_on_a_lone_cluster_lacks_a_test_or_an_interval():
    data = frame().assign(lone=lambda data: 1.0 * (data.index == 0))
    debiased = model("ols", data).fit(0, cov_type="cluster", cov_kwds={"groups": data.index // 5}).debiased()
    with pytest.warns(Notice, match="No interval exists for 1 of these rows"):
        assert np.isnan(debiased.get_prediction().se_mean).nonzero()[0].tolist() == [0]
    with pytest.warns(Notice, match="'lone' has no standard error"):
        assert np.isnan(debiased.t_test("a = b, lone = 0").pvalue).tolist() == [False, True]
    assert debiased.cov_params().isna().sum().sum() == 13
    assert debiased.conf_int(joint=True).dropna().shape == (6, 2)


def test_mistakes_are_named(monkeypatch):
    debiased = model("ols").fit().debiased(["a", "b"])
    with pytest.raises(ValueError, match="The names are 'a', 'b'"):
        debiased.t_test("a = c")
    with pytest.raises(ValueError, match="romano_wolf"):
        debiased.adjusted_pvalues("romano")
    fit = penreg.PenalizedOLS(*wide()).fit(1.0)
    with pytest.warns(Notice, match="too few to test 30 hypotheses"):
        fit.debiased(range(1, 31)).wald_test(np.eye(30))
    monkeypatch.setattr(findings, "MOST_INFLUENCE_CELLS", 1000)
    with pytest.raises(ValueError, match="with only the terms that you need"):
        fit.debiased().conf_int(joint=True)


@pytest.mark.parametrize("is_wide", [False, True])
def test_saving_pickling_and_copying_keep_everything(is_wide):
    y, X = wide(60, 100 if is_wide else 5)
    fit = penreg.PenalizedOLS(y, sm.add_constant(pd.DataFrame(X[:, 1:]).add_prefix("<x>"))).fit("bic")
    debiased, whole, stripped = fit.debiased(), io.BytesIO(), io.BytesIO()
    fit.remove_data()
    debiased.save(whole)
    debiased.save(stripped, remove_data=True)
    twins = [penreg.load(whole.getvalue()), pickle.loads(pickle.dumps(debiased)), copy.deepcopy(debiased)]
    for twin in [*twins, bare := penreg.load(stripped.getvalue())]:
        assert str(twin) == str(debiased) and twin.controls == debiased.controls
        assert_array_equal(twin.conf_int(joint=True), debiased.conf_int(joint=True))
        assert twin.wald_test_terms().table.equals(debiased.wald_test_terms().table)
    for twin in twins:
        assert_allclose(twin.get_prediction(X[:3]).conf_int(), debiased.get_prediction(X[:3]).conf_int())
    with pytest.raises(ValueError, match="remove_data"):
        bare.get_prediction(X[:3])


def test_an_earlier_releases_estimates_say_what_they_lack():
    held = pickle.loads((ROOT / "tests/saved/released-ols.pickle").read_bytes())[0]
    with pytest.raises(ValueError, match="Call debiased"):
        held["debiased"].cov_params()
