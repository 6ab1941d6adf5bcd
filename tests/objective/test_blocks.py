"""Sums that are taken over blocks of rows equal those over all the rows at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import every_kind, factors_as_codes, model, with_factors

from penreg.objective import matrix, rows
from penreg.objective.base import Dependence

RNG = np.random.default_rng(0)
CLUSTERS, CROSSED = (20 * RNG.random(90) ** 3).astype(int), RNG.integers(6, size=90)


@pytest.mark.parametrize(
    "dependence",
    [
        Dependence(),
        Dependence(CLUSTERS),
        Dependence(np.arange(90) // 7),
        Dependence(CLUSTERS, None, CROSSED),
        *(Dependence(maxlags=lags) for lags in (0, 2, 20)),
    ],
)
def test_the_covariance_of_scores(dependence, monkeypatch):
    scores, freq = np.random.default_rng(1).standard_normal((90, 3)), 1.0 + CROSSED
    whole = dependence.independent_rows(scores, freq)
    monkeypatch.setattr(matrix, "BLOCK_CELLS", 3 * 7)
    assert_allclose(dependence.covariance(scores.__getitem__, freq, 3), whole.T @ whole)


@every_kind
def test_a_batch_of_fits_in_runs_of_rows(kind, monkeypatch):
    options = {"freq_weights": "w"} | ({"offset": "e"} if kind in ("poisson", "logit") else {})
    with factors_as_codes():
        objective = model(kind, with_factors(kind), "y ~ a * g + h", **options)._data.sample.objective
    coefs, columns = 0.2 * np.random.default_rng(2).standard_normal((5, objective.p)), np.array([0, 2, 5])

    def numbers():
        gradients = objective.gradients_from(objective.on_columns(columns), columns, coefs[:, columns])
        return *objective.evaluate(
            np.vstack([coefs, np.full(objective.p, 1e3 * (kind == "poisson"))])
        ), gradients

    expected = numbers()
    for name, value in (("_TALL", 0), ("_RUN_CELLS", 100), ("_FITS_IN_A_RUN", 2)):
        monkeypatch.setattr(rows, name, value)
    assert np.isinf(expected[0][-1]) == (kind == "poisson")
    for found, wanted in zip(numbers(), expected):
        assert_allclose(found, wanted, rtol=1e-10, atol=1e-14)
