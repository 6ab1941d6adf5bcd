import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import KINDS, frame, loss_gradient, model, row_losses

import penreg

BIRTHS = penreg.datasets.load("birthwt").assign(visits=lambda d: d["ftv"].clip(upper=2))
CODINGS = ["C({})", "C({}, Treatment(1))", "C({}, Sum)", "C({}, Helmert)", "C({}, Poly)"]


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
@pytest.mark.parametrize(
    ("make", "response", "lam"), [(penreg.ols, "bwt", 25.0), (penreg.logit, "low", 0.02)]
)
def test_the_coding_of_factors_does_not_matter(make, response, lam, penalty, method):
    fits = []
    for coding in CODINGS:
        race, smoke, visits = (coding.format(name) for name in ("race", "smoke", "visits"))
        formula = f"{response} ~ {race} * {smoke} + {visits} * lwt + bs(age, 3) + ui"
        fits.append(make(formula, BIRTHS, penalty=penalty, penalty_groups="terms").fit(lam, method=method))
    for fit in fits[1:]:
        assert_allclose(fit.fittedvalues, fits[0].fittedvalues, rtol=1e-6)
        assert fit.edf == pytest.approx(fits[0].edf)


def grouped(kind):
    data = frame(kind).assign(g=np.arange(100) % 4)
    labels = np.array([0, 0, 0, 1, 2, 1, 2, 3])  # three dummies, then a to e
    return data, labels, lambda **options: model(kind, data, "y ~ . + C(g)", penalty_groups=labels, **options)


def bases(built, labels):
    """For each group, its centred columns and an orthonormal basis of them."""
    X = built.exog[:, -8:] - built.exog[:, -8:].mean(axis=0)
    return [(X[:, labels == g], 10 * np.linalg.qr(X[:, labels == g])[0]) for g in range(4)]


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
@pytest.mark.parametrize("kind", KINDS)
def test_group_optimality_recomputed(kind, penalty, method):
    data, labels, make = grouped(kind)
    built = make(penalty=penalty)
    for lam in (0.12, 0.04):
        fit = built.fit(lam, method=method)
        for g, (X, Q) in enumerate(bases(built, labels)):
            beta = fit.params.to_numpy()[-8:][labels == g]
            b, gradient = Q.T @ X @ beta / 100, loss_gradient(kind, data, fit, Q)
            slope = built.penalty.derivative(np.linalg.norm(b), lam * np.sqrt(len(b)))
            assert beta.all() or not beta.any()
            assert (
                np.linalg.norm(gradient + slope * b / np.linalg.norm(b))
                if beta.any()
                else np.linalg.norm(gradient) - slope
            ) < 1e-7


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_the_group_lasso_matches_a_generic_solver(kind):
    data, labels, make = grouped(kind)
    built = make(penalty="lasso")
    Q = np.column_stack([np.ones(100), *(basis for _, basis in bases(built, labels))])
    owner = np.concatenate([[-1], np.sort(labels)])

    def objective(b, smoothing):
        sizes = [np.sqrt((owner == g).sum() * (b[owner == g] @ b[owner == g] + smoothing)) for g in range(4)]
        return row_losses(kind, data, Q @ b) / 100 + 0.07 * sum(sizes)

    b = np.zeros(9)
    for smoothing in (1e-4, 1e-8, 1e-12):
        b = optimize.minimize(objective, b, (smoothing,), "BFGS", "3-point", options={"gtol": 1e-9}).x
    assert_allclose(built.fit(0.07).predict(which="linear"), Q @ b, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_inference_for_groups(kind):
    data = frame(kind).assign(g=np.arange(100) % 4)
    plain, built = (model(kind, data, "y ~ a + b + C(g)", penalty_groups=each) for each in (None, "terms"))
    assert_allclose(built.fit(0).bse, plain.fit(0).bse)
    fit = built.fit("bic")
    tests, honest = fit.wald_test_terms().table, fit.debiased().wald_test_terms().table
    assert (
        fit.selected == ["a", "b"]
        and np.isnan(tests.loc["C(g)", "pvalue"])
        and tests.loc["a", "pvalue"] < 0.001
    )
    assert honest.loc["C(g)", "df_constraint"] == 3 and honest.loc["C(g)", "pvalue"] > 0.01
    assert fit.bootstrap(4).frequency.filter(like="C(g)").nunique() == 1
    assert list(fit.stability_selection(4).frequency.index) == ["C(g)", "a", "b"]


def test_a_group_is_scaled_by_its_rank():
    data = frame().assign(sum=lambda d: d["a"] + d["b"])
    pair = penreg.ols("y ~ a + b + c", data, penalty="lasso", penalty_groups=[0, 0, 1]).fit(0.3)
    triple = penreg.ols("y ~ a + b + sum + c", data, penalty="lasso", penalty_groups=[0, 0, 0, 1]).fit(0.3)
    assert_allclose(triple.fittedvalues, pair.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("penalty", ["tcs", "garrote"])
def test_a_penalty_without_a_group_form_says_so(penalty):
    with pytest.raises(ValueError, match="no group form"):
        model("ols", penalty=penalty, penalty_groups="terms")
