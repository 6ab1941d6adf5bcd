import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.stats import norm

import penreg
from penreg import theory

THETA = np.array([0, 0.7, 2, -4.5])


def test_the_risks_of_hard_and_soft_thresholding():
    inside = norm.cdf(2 - THETA) - norm.cdf(-2 - THETA)
    hard = 1 + (THETA**2 - 1) * inside + (2 - THETA) * norm.pdf(2 - THETA) + (2 + THETA) * norm.pdf(2 + THETA)
    soft = 5 + (THETA**2 - 5) * inside - (2 - THETA) * norm.pdf(2 + THETA) - (2 + THETA) * norm.pdf(2 - THETA)
    assert_allclose([theory.risk("hard", THETA, 2), theory.risk("lasso", THETA, 2)], [hard, soft], rtol=1e-6)


def test_the_bayes_risk_is_the_risk_averaged_over_the_prior():
    theta = np.linspace(-25, 25, 501)
    average = integrate.simpson(
        theory.risk("scad", theta, 2.5) * norm.pdf(theta, 0, np.sqrt(3.7 * 2.5)), x=theta
    )
    assert theory.bayes_risk("scad", 2.5) == pytest.approx(average, rel=1e-5)
    assert theory.bayes_risk("ridge", 0.25, prior_variance=4) == pytest.approx(0.8)  # the posterior mean


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        ("scad", (True, True, True)),
        ("mcp", (True, True, True)),
        ("lasso", (False, True, True)),
        ("hard", (True, True, False)),
        ("clipped_l1", (True, True, False)),
        ("ridge", (False, False, True)),
        (penreg.Lq(0.5), (True, True, False)),
        (penreg.Lq(1.5), (False, False, True)),
        ("tcs", (True, False, True)),
        (penreg.TCS(True), (True, True, False)),
        ("garrote", (True, True, True)),
    ],
    ids=str,
)
def test_unbiasedness_sparsity_and_continuity(penalty, expected):
    assert theory.check_penalty(penalty) == expected
