import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from penreg.losses.families import loss_of
from penreg.losses.robust import RobustLoss, SmoothedL1

F, L = sm.families, sm.families.links


@pytest.mark.parametrize("link", [L.Logit(), L.Probit(), L.CLogLog(), L.LogLog()])
def test_binomial_losses_keep_their_slope_far_out(link):
    loss = loss_of(F.Binomial(link), np.array([1.0, 0.0]), {})
    (near, slope), (far, _) = (loss.evaluate(np.array([-size, size])) for size in (100.0, 400.0))
    assert near < far < np.inf and slope[0] < 0 < slope[1]
    assert loss.evaluate(np.array([900.0, -900.0]))[0] == pytest.approx(0)


def test_the_smoothed_l1_loss_has_the_papers_score_and_its_true_curvature():
    r = np.array([-3, -0.1, 0.02, 5])
    loss = RobustLoss(SmoothedL1(0.2), 1.0, r)
    assert_allclose(loss.row_loss(0 * r)[1], -r / (0.2 + np.abs(r)))
    (below, slope_below), (above, slope_above) = loss.row_loss(0 * r - 1e-6), loss.row_loss(0 * r + 1e-6)
    assert_allclose((above - below) / 2e-6, loss.row_loss(0 * r)[1], rtol=1e-6)
    assert_allclose((slope_above - slope_below) / 2e-6, loss.row_curvature(0 * r)[0], rtol=1e-6)
