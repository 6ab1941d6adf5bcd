"""The errors, debiasing and further analyses of a quantile regression."""

import numpy as np
import pytest
from scipy.stats import norm
from support import QUIET, frame

import penreg
from penreg import PenalizedQuantReg, quantreg

pytestmark = pytest.mark.filterwarnings(QUIET, "error::penreg.ConvergenceWarning")


def spreading(n, q, p=2, seed=0):
    """Normal errors whose spread grows with the first column; its coefficient is 1 in the quantile q."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.uniform(-1, 1, n), rng.standard_normal((n, p - 1))])
    spread = 1 + 0.7 * X[:, 1]
    return X[:, 1] + spread * (rng.standard_normal(n) - norm.ppf(q)), X, norm.pdf(norm.ppf(q)) / spread


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_errors_approach_those_from_the_true_densities(q):
    y, X, densities = spreading(40_000, q)
    bread, model = np.linalg.inv(X.T * densities @ X), PenalizedQuantReg(y, X, q)
    res, expected = model.fit(0), np.sqrt(q * (1 - q) * np.diag(bread @ X.T @ X @ bread))
    np.testing.assert_allclose(res.bse, expected, rtol=0.1)
    debiased = res.debiased()
    np.testing.assert_allclose(debiased.params, res.params, atol=1e-9)
    np.testing.assert_allclose(debiased.bse, expected, rtol=0.1)
    alike = np.sqrt(q * (1 - q) * np.diag(np.linalg.inv(X.T @ X))) / densities.mean()
    np.testing.assert_allclose(model.fit(0, cov_type="nonrobust").bse, alike, rtol=0.1)


def test_copies_of_a_row_in_one_cluster_add_nothing():
    y, X, _ = spreading(4000, 0.75)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(4000).repeat(3)}}
    model = PenalizedQuantReg(y.repeat(3), X.repeat(3, 0), 0.75)
    np.testing.assert_allclose(model.fit(0, **clustered).bse, np.sqrt(3) * model.fit(0).bse, rtol=0.04)


def test_rows_on_the_fit_count_in_clustered_errors():
    """At the median every score is 1/2 in size, so clusters of one row must give the plain sandwich."""
    y, X, _ = spreading(41, 0.5, 8)
    model, singles = PenalizedQuantReg(y, X), {"groups": np.arange(41), "use_correction": False}
    np.testing.assert_allclose(
        model.fit(0, cov_type="cluster", cov_kwds=singles).bse, model.fit(0).bse, rtol=0.02
    )


def test_wide_debiasing_finds_the_quantile_in_any_units():
    y, X, densities = spreading(600, 0.85, 150)
    one, other = (PenalizedQuantReg(each, X, 0.85).fit("plugin").debiased() for each in (y, 50 * y - 9))
    assert (np.abs(one.params - np.eye(151)[1]) < 3.5 * one.bse).all()
    # Against the error of a column whose controls are known. The method widens that for their selection.
    assert 1 < np.median(one.bse) / (np.sqrt(0.85 * 0.15 / 600) / densities.mean()) < 1.5
    np.testing.assert_allclose(other.pvalues[1:], one.pvalues[1:], atol=1e-5)


def test_the_criteria_and_the_held_out_loss_use_the_check_loss():
    data, other = frame("rlm"), frame("rlm", seed=1)
    res = quantreg("y ~ .", data, 0.3, penalty="lasso").fit(penreg.Validation(other), lams=[0.2, 0.05, 0.01])
    fitted, held_out = (
        np.maximum(0.3 * r, -0.7 * r).mean() for r in (res.resid, other.y - res.predict(other))
    )
    row = res.path.table.loc[res.lam]
    assert row["validation"] == pytest.approx(2 * held_out) == res._test_error(other)[0]
    assert row["gcv"] == pytest.approx(
        (fitted ** (norm.pdf(norm.ppf(0.3)) ** 2 / 0.21) / (1 - (len(res.selected) + 1) / 100)) ** 2
    )
    about_quantile = data.y - np.quantile(data.y, 0.3, method="inverted_cdf")
    assert res.prsquared == pytest.approx(
        1 - fitted / np.maximum(0.3 * about_quantile, -0.7 * about_quantile).mean()
    )


def test_further_analyses_find_the_true_columns():
    res = quantreg("y ~ .", frame("rlm"), penalty="lasso").fit(0.16)
    assert "Quantile" in str(res.summary()) and res.selected == ["a", "b"]
    assert (res.bootstrap(reps=5).frequency[["a", "b"]] > 0.5).all()
    assert res.stability_selection(reps=8, size=2).selected == ["a", "b"]
    for method in ("auto", "double_selection"):
        assert res.debiased(["a", "b", "c"], method).select(0.01) == ["a", "b"]


def test_the_summary_says_where_a_criterion_misleads():
    def summary(data, q):
        return str(quantreg("y ~ .", data, q, penalty="lasso").fit("bic").summary())

    data = frame("rlm")
    assert "Gross outliers" in summary(data.assign(y=data.y + 1e4 * (data.index == 0)), 0.5)
    assert "BIC kept" in summary(data, 0.01)
    plain = summary(data.assign(y=data.y / 1e4), 0.5)
    assert "Gross outliers" not in plain and "BIC kept" not in plain
