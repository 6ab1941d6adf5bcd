"""The default debiasing where the columns are too many to fit them all."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from support import QUIET, Notice, every_kind, frame, model

import penreg
from benchmarks import coverage
from penreg.inference.serial import SerialNoise
from penreg.inference.wide.clear_fit import chance_level
from penreg.inference.wide.directions import directions_of
from penreg.objective.matrix import Matrix

TERMS = ["a", "c", "z0", "z7"]


def many(kind, n=90, p=110, seed=0):
    """`frame`, with noise columns that share a factor; z0 also resembles a."""
    data, rng = frame(kind, n, seed), np.random.default_rng([seed, 1])
    noise = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    noise[:, 0] += 2 * data["a"]
    return data.join(pd.DataFrame(noise).add_prefix("z"))


def numbers(debiased):
    return np.array([debiased.params, debiased.bse, debiased.df])


def machinery(debiased):
    return debiased._debiaser.default


def test_an_estimate_is_least_squares_on_its_controls_and_its_error_is_hc2_widened():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(80), rng.standard_normal((80, 120))])
    X[:, 2] += 2 * X[:, 1]
    y = 3 * X[:, 5] + 0.4 * X[:, 9] + rng.standard_normal(80)
    debiased = penreg.PenalizedOLS(y, X).fit(1.0).debiased("x1")
    pilot, z = machinery(debiased).pilot, machinery(debiased).sample.standardized
    assert debiased.controls == {"x1": ["x2", "x5"]} and len(pilot.shrunk) and not {1, 2} & set(pilot.shrunk)

    def residuals(values, columns):
        return values - X[:, columns] @ np.linalg.lstsq(X[:, columns], values)[0]

    left = residuals(y - X[:, pilot.shrunk] @ (pilot.coef * z.gain)[pilot.shrunk], [0, 5])
    retained, own = (78 - len(pilot.shrunk)) / 78, residuals(X[:, 1], [0, 2, 5])
    assert debiased.params[0] == pytest.approx(sm.OLS(left, X[:, [1, 0, 2, 5]]).fit().params[0] / retained)
    hc2 = sm.OLS(left, np.column_stack([own, X[:, [0, 5]]])).fit(cov_type="HC2").bse[0] / retained
    # With the largest effect that noise could mimic in the worst column, the interval covers 90%.
    others = residuals(X[:, np.setdiff1d(range(121), [0, 1, 5])], [0, 5])
    leak, share = np.abs(np.corrcoef(own, others.T)[0, 1:]).max(), 1 - 120 ** (-2 / 80)
    reach = stats.norm.ppf(0.975) * debiased.bse[0] / hc2 - leak * np.sqrt(80 * share)
    assert stats.norm.cdf(reach / np.sqrt(1 - share)) == pytest.approx(0.9, abs=1e-5)


@every_kind
def test_a_direction_leaks_nothing_through_its_controls_or_the_factors(kind):
    method = machinery(model(kind, many(kind)).fit(1.0).debiased("a"))
    span, problem = method.pilot.span, method.sample.problem
    contrasts = np.vstack([np.eye(problem.p)[[1, 6]], np.random.default_rng(0).standard_normal(problem.p)])
    found = directions_of(span, contrasts, None, chance_level(problem), 0.0)
    Z = span.X.dense()
    both = Matrix(np.column_stack([found.z.T, Z]))
    hessian = span.metric.loss.hessian(both, span.metric.eta, "true")
    if kind == "rlm":  # whose information is the mean curvature
        hessian = both.gram(span.metric.weights)
    leaks = contrasts - hessian[:3, 3:]
    assert len(span.components) == 1 and np.abs(leaks @ span.components.T).max() < 1e-8
    for leak, controls in zip(leaks, found.controls):
        assert np.abs(leak[[*span.columns, *controls[controls >= 0]]]).max(initial=0) < 1e-8


def made_of(count, rng, n=150):
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 200))])
    X[:, 1] = X[:, 2 : 2 + count] @ 1.6 ** -np.arange(count) + 0.3 * 1.6**-count * X[:, 1]
    return penreg.PenalizedOLS(rng.standard_normal(n), X).fit(1.0).debiased("x1")


def test_up_to_ten_controls_are_found_and_beyond_that_the_summary_says_so():
    enough, too_many = made_of(8, np.random.default_rng(0)), made_of(14, np.random.default_rng(0))
    assert enough.controls["x1"] == [f"x{j}" for j in range(2, 10)] and "Caution" not in str(enough)
    assert len(too_many.controls["x1"]) == 10 and "Caution for 'x1': more columns resemble" in str(too_many)


def test_other_cautions():
    assert "30 spare rows are too few" in str(model("ols", many("ols", 31)).fit(1.0).debiased("a"))
    rare = many("logit").assign(y=np.arange(90) < 9)
    assert "9 events are too few" in str(model("logit", rare).fit(1.0).debiased("a"))
    exact = many("ols").assign(y=lambda data: 2 * data["a"] + 1)
    assert "fitted exactly" in str(model("ols", exact).fit(1.0).debiased("b"))
    few = model("ols").fit(cov_type="cluster", cov_kwds={"groups": np.arange(100) // 25})
    assert "Caution for 'a': a few clusters carry" in str(few.debiased("a"))
    X = np.random.default_rng(0).standard_normal((100, 80))
    crowded = penreg.PenalizedOLS(X @ 0.7 ** np.arange(80), X).fit(1.0).debiased([0])
    assert "depend on more columns" in str(crowded)


@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "cluster"])
@every_kind
def test_order_units_and_the_other_terms_change_nothing(kind, cov_type):
    data, rng = many(kind).assign(g=np.arange(90) // 3), np.random.default_rng(0)
    options = {"cov_type": cov_type, "cov_kwds": {"groups": "g"} if cov_type == "cluster" else None}
    expected = model(kind, data, "y ~ . - g").fit(1.0, **options).debiased()
    moved = data.assign(z0=1e4 * data["z0"] + 50, b=data["b"] - 7).iloc[rng.permutation(90), ::-1]
    found = model(kind, moved, "y ~ . - g").fit(1.0, **options).debiased(TERMS)
    units = np.array([1, 1, 1e4, 1])
    assert_allclose(found.conf_int().loc[TERMS] * units[:, None], expected.conf_int().loc[TERMS], atol=1e-5)
    covariance = found.cov_params().loc[TERMS, TERMS] * np.outer(units, units)
    assert_allclose(covariance, expected.cov_params().loc[TERMS, TERMS], atol=1e-5)


@every_kind
def test_frequency_weights_are_repeated_rows(kind):
    data, counts = many(kind, 60, 260), np.random.default_rng(0).integers(1, 4, 60)
    weighted = model(kind, data, freq_weights=counts).fit(1.0).debiased(TERMS)
    repeated = model(kind, data.loc[data.index.repeat(counts)]).fit(1.0).debiased(TERMS)
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-4, atol=1e-6)


def test_sparse_columns_are_dense_ones():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(80), rng.random((80, 150)) < 0.1 + 0.6 * rng.random((80, 1))]).astype(float)
    y = 2 * X[:, 1] + rng.standard_normal(80)
    dense, stored = (penreg.PenalizedOLS(y, each).fit(1.0).debiased() for each in (X, sparse.csc_array(X)))
    assert "1 common factor" in str(dense)
    assert_allclose(numbers(stored), numbers(dense), rtol=1e-5, atol=1e-7)


def test_clusters_keep_their_shared_noise_out_of_the_selection():
    groups, chosen = np.repeat(np.arange(20), 10), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = rng.standard_normal((20, 151))[groups] + rng.standard_normal((200, 151))
        values[:, 0] += 2 * rng.standard_normal(20)[groups]
        built = penreg.PenalizedOLS(values[:, 0], sm.add_constant(values[:, 1:]))
        fits = built.fit(9.0), built.fit(9.0, cov_type="cluster", cov_kwds={"groups": groups})
        pilots = [machinery(fit.debiased([1])).pilot for fit in fits]
        chosen.append(
            [len(each.span.columns) - 1 + len(each.span.components) + len(each.shrunk) for each in pilots]
        )
    by_rows, by_clusters = np.mean(chosen, axis=0)
    assert by_clusters < 0.5 * by_rows


@pytest.mark.parametrize("case", ["Correlation 0.8", "Ten blocks", "D clustered, p 300", "D HAC, p 300"])
def test_coverage_in_a_short_run(case):
    case, errors = coverage.CASES[case], []
    terms = np.union1d(np.flatnonzero(case.design.beta), np.arange(10))
    for rep in range(40):
        with penreg._messages.silenced():
            debiased = coverage.fitted(case, rep)[1].debiased(terms + 1)
        errors.append((debiased.params - case.design.beta[terms]) / debiased.bse)
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.08 and abs(np.mean(errors)) < 0.3


def test_riboflavin_reports_no_unrelated_gene(external):
    data = external("riboflavin")
    debiased = penreg.PenalizedOLS(data["y"], sm.add_constant(data.drop(columns="y"))).fit(9.0).debiased()
    assert "YVHJ_at" not in debiased.select(0.2) and debiased.pvalues["YVHJ_at"] > 0.001


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("kind", "p"), [("ols", 60), ("cox", 60), ("cox", 200)])
def test_columns_that_determine_each_other_get_no_estimate(kind, p):
    data = many(kind, p=p).assign(total=lambda data: data["c"] + data["d"], twin=lambda data: -data["e"])
    debiased = model(kind, data).fit(1.0).debiased(["a", "c", "d", "e", "total", "twin"])
    assert debiased.bse.dropna().index.tolist() == ["a"] and "No estimate exists" in str(debiased)


@pytest.mark.filterwarnings(QUIET)
def test_a_separating_column_gets_jeffreys_term_unless_that_is_forbidden():
    data = many("logit").assign(rare=lambda data: (data["y"] == 1) & (data.index < 14))
    remedied = model("logit", data).fit(lams=[1.0]).debiased(["a", "rare"])
    assert "Jeffreys" in str(remedied) and 0 < remedied.params.iloc[-1] < 8 and (remedied.bse < 3).all()
    assert model("logit", data, firth=False).fit(1.0).debiased(["a", "rare"]).params.isna().sum() == 1


def test_a_single_clusters_effect_gets_no_error():
    for seed in range(4):
        data = many("ols", seed=seed).assign(treated=lambda data: 1.0 * (data.index < 5))
        fit = model("ols", data).fit(1.0, cov_type="cluster", cov_kwds={"groups": data.index // 5})
        with pytest.warns(Notice, match="'treated': they depend on an effect that belongs to a single"):
            assert fit.debiased(["a", "treated"]).bse.isna().tolist() == [False, True]


@every_kind
def test_a_factor_is_estimated_beside_its_other_levels(kind):
    data = many(kind, 120, 150).assign(g=np.arange(120) % 4)
    debiased = model(kind, data, "y ~ . - g + C(g)").fit(1.0).debiased("C(g)")
    rebased = model(kind, data, "y ~ . - g + C(g, Treatment(1))").fit(1.0).debiased("C(g, Treatment(1))")
    assert abs(debiased.params.iloc[0] + rebased.params.iloc[0]) < 0.3 * debiased.bse.iloc[0]
    assert debiased.wald_test(np.eye(3)).pvalue == pytest.approx(
        debiased.wald_test_terms().table["pvalue"].item()
    )


@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_a_factors_own_effects_do_not_count_as_its_noise(kind):
    rng, data = np.random.default_rng(0), many(kind, 240, 250).assign(g=np.arange(240) % 40)
    eta = 2 + 0.3 * data["a"] + rng.uniform(-1, 1, 40)[data["g"]]
    data["y"] = eta + 0.2 * rng.standard_normal(240) if kind == "ols" else rng.poisson(np.exp(eta + 2))
    found = model(kind, data, "y ~ . - g + C(g)").fit(1e3).debiased("C(g)")
    oracle = model(kind, data, "y ~ a + C(g)").fit(0).debiased("C(g)")
    assert np.median(found.bse / oracle.bse) < 2 and (abs(found.params - oracle.params) < 3 * found.bse).all()


def hat_and_weights(debiased, X, column):
    """For a linear fit with no common factors and no controls but the first fit's: I - H, and z."""
    pilot = machinery(debiased).pilot
    assert (
        not len(pilot.span.components) and len(debiased.controls[f"x{column}"]) == len(pilot.span.columns) - 1
    )
    kept = X[:, [*pilot.span.columns, column]]
    return np.eye(len(X)) - kept @ np.linalg.pinv(kept), np.linalg.pinv(kept)[-1]


def test_clustered_and_serial_errors_against_whole_matrices():
    rng, n = np.random.default_rng(0), 120
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 130))])
    X[:, 1], noise = scipy.signal.lfilter([1], [1, -0.6], rng.standard_normal((2, n)))
    built, groups = penreg.PenalizedOLS(3 * X[:, 5] + noise, X), np.arange(n) // 8
    lags = np.abs(np.subtract.outer(range(n), range(n)))
    for options in ({"groups": groups}, {"maxlags": 11}):
        fit = built.fit(9.0, cov_type="cluster" if "groups" in options else "HAC", cov_kwds=options)
        debiased = fit.debiased("x1")
        method, (maker, z) = machinery(debiased), hat_and_weights(debiased, X, 1)
        residuals = maker @ (built.endog - method.sample.objective.eta(method.pilot.coef))
        if "groups" in options:
            parts = z * (groups == np.arange(15)[:, None])
            variance = (
                (parts @ residuals) ** 2 * (parts**2).sum(axis=1) / np.vecdot(parts @ maker, parts)
            ).sum()
        else:
            used, kernel = z / np.sqrt(maker.diagonal()), np.maximum(1 - lags / 12, 0)
            noise = SerialNoise(residuals, np.linalg.qr(X[:, [0, 5]])[0].T, 11).rho ** lags
            shortfall = z @ noise @ z / (used @ (kernel * (maker @ noise @ maker)) @ used)
            variance = (used * residuals) @ kernel @ (used * residuals) * shortfall
            assert shortfall > 1.1 and debiased.df[0] == 1.5 * n / 12
        widening = method._directions(method.pilot.span, *method._contrasts(np.array([1]))).widening[0]
        expected = np.sqrt(variance * widening) / method.pilot.retained_share
        assert debiased.bse[0] == pytest.approx(expected, rel=1e-6 if "groups" in options else 0.01)


def test_a_logistic_estimate_maximizes_the_likelihood_along_its_direction():
    data = many("logit").assign(rare=lambda data: 1.0 * (data.index % 9 == 0))
    debiased = model("logit", data).fit(1.0).debiased()
    method, names = machinery(debiased), debiased.names
    pilot, columns = method.pilot, np.array([names.index(name) for name in ("b", "z0", "rare")])
    contrasts, floors = method._contrasts(columns)[0], []
    directions = method._directions(pilot.span, contrasts, columns)
    for j, contrast, z, square in zip(columns, contrasts, directions.z, directions.squares):
        along = sm.GLM(data["y"], z / square, sm.families.Binomial(), pilot.span.metric.eta).fit()
        expected = contrast @ pilot.coef + along.params.item() / pilot.retained_share
        assert debiased.params.iloc[j] == pytest.approx(expected, abs=1e-5)
        floors.append(along.bse.item() / np.sqrt(pilot.retained_share))
    ratios = debiased.bse.iloc[columns] / np.sqrt(directions.widening) / floors
    assert ratios.min() == pytest.approx(1, abs=1e-3) and ratios.max() < 1.3  # never below the model's error


def test_weak_factors_enter_only_if_the_response_depends_on_them():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.standard_normal((200, 15)), 20, axis=1) + rng.standard_normal((200, 300))
    noise = rng.standard_normal(200)
    assert "common factor" not in str(penreg.PenalizedOLS(noise, X).fit(9.0).debiased([0]))
    assert "15 common factors" in str(
        penreg.PenalizedOLS(noise + 0.02 * X.sum(axis=1), X).fit(9.0).debiased([0])
    )
