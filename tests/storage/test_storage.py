"""Every kind of storage against NumPy, and the codes of a formula against patsy."""

import pickle

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import factors_as_codes, with_factors

import penreg
from penreg.storage import coded
from penreg.storage.kinds import storage_of

DATA = with_factors()
OWN_CONTRAST = np.array([[1.0, 0.5], [0, 0], [-2, 3]])
MIXED = "a + b + C(k) + g * h + c:C(h, Sum)"


def as_codes(terms, data=DATA, columns_per_code=0):
    with factors_as_codes(columns_per_code):
        X = penreg.ols(f"y ~ {terms}", data)._data.observations.X
    assert isinstance(X, coded.CodedMatrix)
    return X


@pytest.mark.parametrize(
    "terms",
    [
        MIXED,
        "0 + g",
        "0 + g:h + a",
        "C(g, Sum) * C(h, Helmert) * C(k, Poly)",
        "C(k, Diff) / a + C(g, OWN_CONTRAST):b",
        "g:bs(a, 5):h + I(b > 0) * C(k, Treatment(3))",
        "bs(a, 3):g:cr(b, df=4) + c:d",
    ],
)
@pytest.mark.parametrize("columns_per_code", [0, 3])
def test_codes_hold_the_columns_that_patsy_makes(terms, columns_per_code):
    X = as_codes(terms + " + C(k)", columns_per_code=columns_per_code)
    assert_allclose(X.dense(), patsy.dmatrix(terms + " + C(k)", DATA), atol=1e-14)


def stored(kind):
    X, rng = as_codes(MIXED), np.random.default_rng(0)
    A = np.asarray(patsy.dmatrix(MIXED, DATA))
    if kind == "mixed":  # as a group penalty leaves it
        transform = sparse.random_array((A.shape[1], 20), density=0.15, format="csc", rng=rng)
        return X @ transform, A @ transform
    return {"dense": A, "sparse": sparse.csc_array(A), "coded": X}[kind], A


every_storage = pytest.mark.parametrize("kind", ["dense", "sparse", "coded", "mixed"])


@every_storage
@pytest.mark.parametrize("chunk_rows", [50, 10**4])
def test_products(kind, chunk_rows, monkeypatch):
    (X, A), rng = stored(kind), np.random.default_rng(1)
    monkeypatch.setattr(coded, "_CHUNK_ROWS", chunk_rows)
    monkeypatch.setattr(coded, "_MOST_LOOPED_NUMBERS", 0 if chunk_rows == 50 else 32)
    storage, (n, p) = storage_of(X), A.shape
    for shape in ((), (3,)):
        b, r = rng.standard_normal((*shape, p)), rng.standard_normal((*shape, n))
        assert_allclose([storage.times(b), (X @ b.T).T], [b @ A.T] * 2, atol=1e-12)
        assert_allclose([storage.transposed_times(r), (X.T @ r.T).T], [r @ A] * 2, atol=1e-12)
    for weights in (np.full(n, 0.1), rng.standard_normal(n), np.zeros(n)):
        assert_allclose(storage.squares(weights), weights @ A**2, atol=1e-11)
        for columns in (None, rng.permutation(p)[:7], np.array([p - 1]), np.zeros(0, int)):
            some = A if columns is None else A[:, columns]
            gram, sums = storage.gram(weights, columns, True)
            assert_allclose(gram, some.T * weights @ some, atol=1e-11)
            assert_allclose(sums, weights @ some, atol=1e-11)


@every_storage
def test_parts_and_other_forms(kind):
    (X, A), rng = stored(kind), np.random.default_rng(2)
    storage, (n, p) = storage_of(X), A.shape
    rows, columns, more = rng.integers(n, size=40), rng.permutation(p)[:5], rng.random((n, 2))
    shifts = 3.0 * np.isin(np.arange(p), columns)
    for found, expected in [
        (X[rows], A[rows]),
        (X[5:9], A[5:9]),
        (X[:, columns], A[:, columns]),
        (X[:, columns[:0]], A[:, :0]),
        (storage.dense(columns), A[:, columns]),
        (storage.less(shifts), A - shifts),
        (storage.with_columns(more), np.hstack([A, more])),
        *((each, A) for each in (storage.by_rows(), storage.by_columns(), storage.standard())),
        (pickle.loads(pickle.dumps(X)), A),
    ]:
        assert_allclose(storage_of(found).dense(), expected, atol=1e-13)
        assert_allclose(found @ np.ones(found.shape[1]), expected.sum(axis=1), atol=1e-12)


def test_a_choice_or_mixture_of_columns_copies_no_codes():
    X = as_codes(MIXED)
    for other in (X[:, np.arange(3, 12)], X @ sparse.csc_array(np.ones((X.shape[1], 2)))):
        assert other.terms and all(term in X.terms for term in other.terms)
    assert len(X[:, np.array([1])].terms) == 1


def test_small_factors_share_a_code():
    X = as_codes(MIXED)
    joined = X.joined(120)
    assert sorted(term.count for term in joined.terms if term.values is None) == [12, 108]
    assert_array_equal(joined.dense(), X.dense())


def test_equal_weights_give_exact_counts():
    codes, n = np.zeros(30_000, coded.CODE), 30_000
    X = coded.CodedMatrix(np.zeros((0, n)), [coded.Cells(codes, 1)], sparse.eye_array(1))
    assert_array_equal(X.gram(np.full(n, 0.1), None, False)[0], [[0.1 * n]])


def test_the_wrong_number_of_rows_is_refused():
    with pytest.raises(ValueError, match="7 values cannot multiply 300 rows"):
        as_codes("g").T @ np.ones(7)


@pytest.mark.parametrize("kind", ["coded", "mixed"])
def test_the_extreme_rows_hold_each_columns_range(kind):
    X, A = stored(kind)
    some = X[X.extreme_rows()].dense()
    assert_allclose([some.min(axis=0), some.max(axis=0)], [A.min(axis=0), A.max(axis=0)], atol=1e-14)
    assert (len(some) < len(A) / 2) == (kind == "coded")
