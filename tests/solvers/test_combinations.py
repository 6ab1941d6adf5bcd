"""Telling exact combinations of columns from ill-conditioned ones, by a Gram matrix with rounding."""

import numpy as np
import pytest

from penreg.solvers import linalg


@pytest.mark.parametrize("drift", [-1e-13, 0, 1e-13])
def test_a_grade_beside_its_own_indicators_is_found_despite_rounding(drift):
    """The last grade is rare, so its indicator is made up with large weights, which magnify the rounding."""
    grade = np.repeat([1, 2, 3, 4], [3000, 200, 40, 250])
    columns = np.column_stack([grade, grade == 1, grade == 2, grade == 3])
    found = linalg.combinations(np.corrcoef(columns.T) + drift * np.eye(4))
    assert {column: others.tolist() for column, others in found.items()} == {3: [0, 1, 2]}


def test_a_raw_cubic_in_calendar_years_is_no_combination():
    years = np.arange(2000.0, 2021)
    assert linalg.combinations(np.corrcoef([years, years**2, years**3])) == {}
