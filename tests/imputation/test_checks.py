import numpy as np
import pytest

from imputeflow.imputation.checks import check_set
from imputeflow.imputation.engine import Draw
from tests.imputation.tables import impute, linear_table, with_gaps


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("y", np.nan, "left missing"),
        ("y", -99.0, "below its min"),
        ("y", 99.0, "above its max"),
        ("double", 0.125, "differs from its formula"),
        ("z", 0.5, "does not hold 'otherwise'"),
    ],
)
def test_a_spoilt_fill_is_named(column, value, problem):
    table = with_gaps(linear_table(), y=0.3, z=0.3).assign(double=lambda t: 2 * t["y"])
    columns = {
        "y": {"min": -9, "max": "x + 9"},
        "double": {"derived": "2 * y"},
        "z": {"only_if": "x > 0", "otherwise": 0},
    }
    sets = impute(table, m=1, columns=columns)
    spoilt = Draw(sets.draws[0].fills | {column: np.full(len(sets.cells[column]), value)})
    assert any(
        f"Column '{column}'" in each and problem in each and "rows" in each
        for each in check_set(sets, spoilt)
    )


def test_an_overwritten_observed_cell_is_named():
    sets = impute(with_gaps(linear_table(), y=0.3), m=1)
    first_observed = np.flatnonzero(sets.dataset.frame["y"].notna())[0]
    sets.cells["y"] = np.r_[first_observed, sets.cells["y"]]
    problems = check_set(sets, Draw({"y": np.r_[7.0, sets.draws[0].fills["y"]]}))
    assert problems == [f"Column 'y': an observed value was changed in row {first_observed + 1}."]
