"""Data for the tests of Dask DataFrames, whose reference is the same fit of the same rows in memory."""

import itertools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

TERMS = "a + b + c + g"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def rows(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 3)) @ np.triu(np.full((3, 3), 0.7)), columns=list("abc"))
    data["g"], data["id"], data["t"] = (
        rng.choice(list("pqr"), n),
        rng.integers(0, 40, n),
        rng.integers(0, 9, n),
    )
    data["w"], data["f"], data["o"] = rng.uniform(0.5, 2, n), rng.integers(0, 4, n), rng.normal(0, 0.2, n)
    eta = data["a"] - 0.3 * data["c"] + 0.5 * (data["g"] == "q")
    return data.assign(
        far=1e9 + 10 * (0.6 * data["a"] + 0.8 * rng.standard_normal(n)),
        y=eta + rng.standard_t(4, n),
        event=rng.binomial(1, expit(eta)),
        count=rng.poisson(data["w"] * np.exp(0.5 * eta)),
        size=rng.gamma(4, np.exp(0.2 * eta)),
        hits=rng.binomial(5, expit(eta)),
    )


def cut(data, ends=(0, 1, 1, 200, 450), read=None):
    """With empty partitions and one of a single row. `read` is called with each partition as it is read."""
    parts = [data.iloc[a:b] for a, b in itertools.pairwise([0, *ends, len(data)])]
    return of_parts(parts, read)


def of_parts(parts, read=None, meta=None):
    def part(number):
        if read is not None:
            read(number)
        return parts[number]

    meta = parts[-1].iloc[:0] if meta is None else meta
    return dd.from_map(part, range(len(parts)), meta=meta, enforce_metadata=False)


def said(call):
    """The result, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught]


def assert_same(
    ours, reference, names=("lam", "params", "bse", "edf", "llf", "deviance", "null_deviance", "scale")
):
    assert list(ours.params.index) == list(reference.params.index)
    for name in (*names, "nobs"):
        assert_allclose(getattr(ours, name), getattr(reference, name), 1e-6, 1e-12, err_msg=name)
    assert ours.notes == reference.notes


def both(model, formula, data, fit=None, parts=None, debias=False, **options):
    """The fits in partitions and in memory, which must agree, also in what they warn of."""
    frames = cut(data) if parts is None else parts, data
    (ours, heard), (reference, expected) = (
        said(lambda each=each: model(formula, each, **options).fit(**fit or {})) for each in frames
    )
    assert_same(ours, reference)
    assert heard == expected
    if debias:
        assert_same(*(said(each.debiased)[0] for each in (ours, reference)), ("params", "bse", "df"))
    return ours, reference
