import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputeflow as imf
from imputeflow.missingness import little, normal
from imputeflow.missingness.normal import IncompleteNormal, SeldomAsked
from imputeflow.qualification.cases.ali import sparrows
from imputeflow.qualification.cases.case import reference_table
from imputeflow.results import plain

AIR = reference_table("airquality.csv")


def correlated(rng, rows, columns=4):
    return rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))


def test_airquality_gives_naniars_value():
    found = imf.little_test(AIR)
    assert (found.statistic, found.df) == (pytest.approx(35.106, abs=1e-3), 14)
    assert found.p_value == pytest.approx(0.001418, abs=1e-6)


def test_the_unbiased_form_on_the_sparrows():
    found = imf.little_test(sparrows(1), unbiased=True)
    assert (found.statistic, found.df) == (pytest.approx(11.155, abs=1e-3), 20)


def test_scales_order_and_useless_columns_change_nothing():
    changed = (AIR * [1e-9, 1e12, 1, 5, 1, 1] + [0, 0, 1e6, 0, 0, 0]).iloc[::-1, ::-1]
    changed = changed.assign(
        same=7, empty=np.nan, twin=AIR["Temp"] * 2, note=[f"n{i}" for i in range(len(AIR))]
    )
    found, expected = (plain(imf.little_test(each).to_record()) for each in (changed, AIR))
    assert found == pytest.approx(expected, rel=1e-6)


def test_the_names_of_levels_change_nothing():
    named = [
        AIR.assign(Month=AIR["Month"].map(dict(zip(range(5, 10), s, strict=True))))
        for s in ("abcde", "daebc")
    ]
    assert imf.little_test(named[0]).statistic == pytest.approx(imf.little_test(named[1]).statistic)


def test_blocks_and_the_warm_start_agree_with_the_definition(monkeypatch):
    monkeypatch.setattr(normal, "_BLOCK_CELLS", 40)
    monkeypatch.setattr(little, "_WARM_START_ROWS", 100)
    rng = np.random.default_rng(1)
    matrix = np.where(rng.random((400, 4)) < 0.25, np.nan, correlated(rng, 400))
    fit, table = normal.fit_em(matrix), pd.DataFrame(matrix)
    statistic = log_likelihood = 0
    for gaps, rows in table.groupby([table[j].isna() for j in table]):
        if (seen := ~np.array(gaps)).any():
            values, covariance = rows.to_numpy()[:, seen], fit.covariance[np.ix_(seen, seen)]
            shift = values.mean(axis=0) - fit.mean[seen]
            statistic += len(rows) * shift @ np.linalg.solve(covariance, shift)
            log_likelihood += np.sum(stats.multivariate_normal(fit.mean[seen], covariance).logpdf(values))
    assert imf.little_test(table).statistic == pytest.approx(statistic, rel=1e-4)
    assert fit.log_likelihoods[-1] == pytest.approx(log_likelihood)
    assert np.diff(fit.log_likelihoods).min() > -1e-9


def test_it_keeps_its_size_and_has_power():
    rng = np.random.default_rng(2)

    def rejects(tilt):
        matrix = correlated(rng, 200)
        matrix[:, 1:3][rng.random((200, 2)) < 0.2 + tilt * np.sign(matrix[:, :1])] = np.nan
        return imf.little_test(pd.DataFrame(matrix)).p_value < 0.05

    assert 0.02 <= np.mean([rejects(0) for _ in range(300)]) <= 0.08
    assert np.mean([rejects(0.15) for _ in range(20)]) > 0.9


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (AIR.dropna(), "No value is missing"),
        (AIR[["Ozone"]], "No column is observed in two patterns"),
        (AIR.assign(twin=AIR["Ozone"] * 3), "Ozone, twin are collinear"),
        (AIR.head(6), "too few rows"),
        (pd.DataFrame(np.where(np.eye(9, 201), np.nan, np.arange(9.0)[:, None])), "more than 200 columns"),
    ],
)
def test_a_reason_stands_in_for_a_test_that_cannot_be_computed(table, reason):
    found = imf.little_test(table)
    assert (
        reason in found.reason and found.p_value is None and found.to_record().model_fields_set == {"reason"}
    )


def test_seldom_asked_columns_reach_the_maximum_of_plain_em_in_far_fewer_cycles():
    rng = np.random.default_rng(1)
    full = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 5))
    matrix = np.where(rng.random(full.shape) < [0, 0.1, 0.1, 0.96, 0.96], np.nan, full)
    matrix[:40] = full[:40]
    start = np.zeros(5), np.eye(5)
    plain = IncompleteNormal(matrix).maximise(*start, tolerance=1e-11, cycles=5000)
    quick = SeldomAsked(matrix, np.arange(5) > 2).maximise(*start, tolerance=1e-11)
    assert quick.mean == pytest.approx(plain.mean, abs=1e-7)
    assert quick.covariance == pytest.approx(plain.covariance, abs=1e-7)
    assert quick.log_likelihoods[-1] == pytest.approx(plain.log_likelihoods[-1], rel=1e-12)
    assert 3 * len(quick.log_likelihoods) < len(plain.log_likelihoods)
