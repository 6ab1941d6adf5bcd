import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import COLUMNS, every_method, frame, wide

import penreg


@every_method
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda X: X.astype(int),
        lambda X: X.astype(np.float32),
        lambda X: np.repeat(X, 2, 1)[:, ::2],
    ],
)
@pytest.mark.parametrize("n", [100, 9000])
def test_the_callers_data_and_random_state_are_untouched(method, convert, n):
    data = frame(n=n)
    plain, y = np.round(4 * data[COLUMNS].assign(one=1).to_numpy()), data["y"].to_numpy()
    X, state = convert(plain.copy()), np.random.get_state()[1].copy()
    X.flags.writeable = False
    fit = penreg.PenalizedOLS(y, X).fit("cv", method=method)
    assert_allclose(fit.params, penreg.PenalizedOLS(y, plain).fit("cv", method=method).params, atol=1e-8)
    assert_array_equal(X, plain)
    assert_array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize("p", [50, 1000])
def test_changing_the_data_afterwards_changes_no_result(p):
    y, X = wide(60, p)
    fit, untouched = (penreg.PenalizedOLS(*each).fit("ebic") for each in ((y, X), (y.copy(), X.copy())))
    waiting = penreg.PenalizedOLS(y, X)
    X[:, 1], y[:] = 7.0, 0.0
    assert_array_equal([fit.resid, fit.refit().resid], [untouched.resid, untouched.refit().resid])
    assert_array_equal(fit.path.table, untouched.path.table)
    if p == 1000:  # a large exog is not copied until it is needed
        with pytest.raises(ValueError, match="changed in place"):
            waiting.fit_path()
