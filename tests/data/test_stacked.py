import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import DataError


@pytest.fixture(scope="module")
def sets():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "y"])
    table.loc[:14, "x"] = np.nan
    return [table, *(table.fillna({"x": pd.Series(rng.normal(size=60))}) for _ in range(3))]


def stacked(sets, name, first=0):
    return pd.concat([each.assign(**{name: i, ".id": each.index}) for i, each in enumerate(sets)][first:])


@pytest.mark.parametrize(
    ("name", "first"), [("Imputation_", 0), (".imp", 0), ("_Imputation_", 1), ("IMP_M", 0)]
)
def test_stacked_sets_are_analysed_as_sets_and_never_imputed(tmp_path, sets, name, first):
    table = stacked(sets, name, first).sort_index(kind="stable")
    table.to_csv(tmp_path / "long.csv", index=False)
    expected = imf.pool(imf.analyse(sets[1:], "y ~ x")).table
    for given in (table, [table], tmp_path / "long.csv"):
        pd.testing.assert_frame_equal(imf.pool(imf.analyse(given, "y ~ .")).table, expected)
    with pytest.raises(DataError, match=f"'{name}' numbers imputed sets"):
        imf.impute(table)


def test_the_incomplete_table_can_be_imputed_again(tmp_path, sets):
    stacked(sets, ".imp").to_csv(tmp_path / "long.csv", index=False)
    assert len(imf.impute(imf.read_table(tmp_path / "long.csv", where="`.imp` == 0"), m=1, seed=1)[0]) == 60


def test_sets_that_hold_only_the_incomplete_rows_are_refused(sets):
    with pytest.raises(DataError, match="differ in size"):
        imf.analyse(stacked([sets[0], *(each[:15] for each in sets[1:])], "_mi_m"), "y ~ x")
