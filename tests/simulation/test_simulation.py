import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penreg import simulation

METHODS = {"scad": lambda data: data.model().fit("bic"), "zero": lambda data: 0 * data.beta}


def test_a_seed_gives_the_same_study_for_any_number_of_jobs():
    one, two = (
        simulation.run(simulation.fan_li("poisson"), METHODS, 7, seed=3, n_jobs=n_jobs) for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one.records, two.records)


def test_the_summary_against_theory():
    study = simulation.run(simulation.fan_li("linear", 60), {"zero": METHODS["zero"]}, 300)
    table = study.summary()
    assert abs(table.loc["full", "model_error"] - 8 / 51) < 3 * table.loc["full", "model_error_se"]
    assert abs(table.loc["oracle", "model_error"] - 3 / 56) < 3 * table.loc["oracle", "model_error_se"]
    assert table.loc["zero", ["correct_zeros", "incorrect_zeros", "model_error"]].tolist() == [5, 3, 21.25]
    errors = study.standard_errors().loc["full", 2]
    assert (
        abs(errors["SD"] - np.sqrt(5 / 3 / 51)) < 3 * errors["SD_se"]
        and 0.8 < errors["SD_m"] / errors["SD"] < 1.1
    )


def test_the_closed_form_of_the_model_error():
    exact = simulation.Design([1, -2, 0.5], 50, intercept=True).draw()
    sampled = simulation.Design(
        [1, -2, 0.5],
        50,
        intercept=True,
        test_size=200_000,
        covariates=lambda rng, n: rng.multivariate_normal(
            np.zeros(3), [[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]], n
        ),
    ).draw()
    assert sampled.model_error([0.3, 0, 0, 1]) == pytest.approx(exact.model_error([0.3, 0, 0, 1]), rel=0.02)


def test_the_papers_designs():
    assert_allclose(
        np.corrcoef(simulation.kanba_naito(4, 20_000).draw().X.T)[0, :3], [1, 0.5, 0.25], atol=0.03
    )
    assert set(simulation.fan_li("logistic").draw().X[:, 7]) == {-1, 1}
    first, second = (simulation.ghosh(5, 2).draw(seed) for seed in (0, 1))
    assert (
        np.count_nonzero(first.beta) == 5
        and first.X.shape == (100, 1001)
        and (first.beta != second.beta).any()
    )
