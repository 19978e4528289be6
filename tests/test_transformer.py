"""The scikit-learn transformer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import imputeflow as imf
from imputeflow.errors import DataError, ImputeflowError


@parametrize_with_checks([imf.Imputer()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_values_are_the_conditional_means_of_a_normal_under_mar():
    rng = np.random.default_rng(0)
    covariance = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
    x = rng.multivariate_normal([0, 10, 20], covariance, 40_000)
    x[x[:, 0] > 0.5, 1] = np.nan
    x[rng.random(len(x)) < 0.3, 2] = np.nan
    filled = imf.Imputer().fit(x).transform([[1, np.nan, 21], [1, np.nan, np.nan], [np.nan] * 3])
    given_both = 10 + covariance[1, ::2] @ np.linalg.solve(covariance[::2, ::2], [1, 1])
    np.testing.assert_allclose(filled, [[1, given_both, 21], [1, 10.6, 20.3], [0, 10, 20]], atol=0.04)


def test_with_more_columns_than_rows_and_no_relation_it_is_as_good_as_the_mean():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(250, 60))
    x = np.where(rng.random(full.shape) < 0.2, np.nan, full)
    filled = imf.Imputer().fit(x[:50]).transform(x[50:])
    by_mean = np.where(np.isnan(x[50:]), np.nanmean(x[:50], axis=0), x[50:])
    assert np.mean((filled - full[50:]) ** 2) < 1.02 * np.mean((by_mean - full[50:]) ** 2)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    full = pd.DataFrame(
        {
            "z": z,
            "count": pd.array(rng.poisson(np.exp(z)), "Int64"),
            "smoker": (z + rng.normal(size=300) > 0) * 1.0,
            "size": pd.cut(z, [-9, -0.5, 0.5, 9], labels=["S", "M", "L"]),
            "side": np.where(z > 0, "right", "left"),
            "ok": pd.array(z > 0, "boolean"),
            "seen": pd.Timestamp("2024-06-01", tz="Asia/Tokyo") + pd.to_timedelta(np.rint(30 * z), "D"),
        }
    )
    return full, full.mask(rng.random(full.shape) < 0.2).set_axis(np.arange(300) // 2)


def test_each_kind_of_column_is_filled_and_nothing_else_changes(table):
    full, incomplete = table
    before = incomplete.copy()
    filled = imf.Imputer().fit_transform(incomplete)
    pd.testing.assert_frame_equal(incomplete, before)
    pd.testing.assert_frame_equal(filled.mask(incomplete.isna()), incomplete, check_dtype=False)
    assert filled.notna().all(axis=None) and filled["count"].min() >= 0
    assert filled["smoker"].between(0, 1).all() and filled["smoker"].nunique() > 2
    for name in ("size", "side", "ok"):
        missing = incomplete[name].isna().to_numpy()
        assert filled[name].dtype == full[name].dtype
        assert np.mean(filled[name].to_numpy()[missing] == full[name].to_numpy()[missing]) > 0.7
    with pytest.raises(ImputeflowError, match="single"):
        imf.pool(imf.analyse([filled, filled], "z ~ smoker"))


def test_a_row_gets_the_same_values_alone_and_nothing_is_fitted_again(table):
    _, incomplete = table
    imputer = imf.Imputer().fit(incomplete[:200])
    stored, new = pickle.dumps(imputer), incomplete[200:230].reset_index(drop=True)
    batch = imputer.transform(new)
    for i, record in enumerate(new.astype(object).where(new.notna(), None).to_dict("records")):
        alone = imputer.transform(pd.DataFrame([record], index=[i]))
        pd.testing.assert_frame_equal(alone.astype(batch.dtypes), batch.iloc[[i]], rtol=1e-10)
    assert len(pickle.dumps(imf.Imputer().fit(pd.concat([incomplete[:200]] * 50)))) < 1.1 * len(stored)
    unseen = imputer.transform(new.assign(side="middle"))
    assert (unseen["side"] == "middle").all() and unseen.notna().all(axis=None)


def test_declared_codes_bounds_skips_and_formulas_hold():
    rng = np.random.default_rng(0)
    train = pd.DataFrame(
        {"a": rng.normal(5, 1, 100), "smoker": rng.integers(0, 2, 100), "site": rng.normal(size=100)}
    )
    train = train.assign(twice=2 * train["a"], packs=train["smoker"] * rng.uniform(1, 3, 100))
    train.loc[:4, "a"] = 999
    with pytest.raises(DataError, match="codes for missing"):
        imf.Imputer().fit(train)
    columns = {
        "a": {"na_values": [999], "max": 4},
        "twice": {"derived": "2 * a"},
        "packs": {"only_if": "smoker == 1", "otherwise": 0},
    }
    imputer = imf.Imputer(columns=columns, imputation={"exclude": "site"}).fit(train)
    new = pd.DataFrame({"a": [999, 3], "smoker": [0, 1], "site": np.nan, "twice": np.nan, "packs": np.nan})
    filled = imputer.transform(new)
    assert filled[["a", "twice"]].to_numpy().tolist() == [[4, 8], [3, 6]] and filled["site"].isna().all()
    assert filled["packs"][0] == 0 and filled["packs"][1] > 1
    assert imputer.transform(new.assign(smoker=np.nan))["smoker"].isin([0, 1]).all()
    with pytest.warns(UserWarning, match="does not use methods"):
        imf.Imputer(columns=columns, imputation={"methods": {"a": "pmm"}}).fit(train)
