import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import xlogy
from support import frame, model

import penreg
from penreg.losses.base import NAMED, Loss
from penreg.losses.families import loss_of
from penreg.losses.robust import ResidualLoss, RobustLoss, SmoothedL1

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


class Counts(Loss):
    """The Poisson loss as a contributor would write it, with nothing but the two methods and a link."""

    link = L.Log()

    def row_loss(self, eta):
        return np.exp(eta) - self.y * eta + xlogy(self.y, self.y) - self.y, np.exp(eta) - self.y

    def row_curvature(self, eta):
        return np.exp(eta), np.exp(eta)


class Huber(ResidualLoss):
    def row_loss(self, eta):
        slope = np.clip(eta - self.y, -1.345, 1.345)
        return slope * (eta - self.y - slope / 2), slope

    def row_curvature(self, eta):
        size = np.abs(eta - self.y)
        return (size <= 1.345) * 1.0, 1.345 / np.maximum(size, 1.345)


@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust"])
@pytest.mark.parametrize(("loss", "kind", "options"), [(Counts, "poisson", {}), (Huber, "rlm", {"scale": 1})])
def test_a_new_loss_gets_all_else_from_its_base_class(loss, kind, options, cov_type, monkeypatch):
    monkeypatch.setitem(NAMED, "new", loss)
    data = frame(kind).assign(y=lambda d: d["y"] + 1000 * (kind == "rlm"))
    new, built_in = (
        [
            *fit.params,
            *fit.bse,
            *fit.predict(data),
            *fit.debiased().params,
            *fit.get_influence().cooks_distance[0],
        ]
        for built in (penreg.glm("y ~ .", data, "new"), model(kind, data, **options))
        for fit in [built.fit(0.05, cov_type=cov_type)]
    )
    assert_allclose(new, built_in, rtol=1e-6, atol=1e-9)
