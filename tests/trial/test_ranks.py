import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.trial.visits.models import rank
from tests.trial.trials import LAST, TRIAL, whole_trial

WHOLE = whole_trial(60)
TWO_ARMS = {"outcome": ["y"], "arm": "arm", "reference": 0}


def ranked(table, trial, **keys):
    return imf.pool(imf.analyse(table, trial=trial, model="rank", **keys)).table


@pytest.mark.parametrize(("better", "worst"), [("lower", 1e9), ("higher", -1e9)])
def test_failures_tie_at_the_worst_rank_and_get_the_test_alone(better, worst):
    failed = ["s001", "s003", "s004", "s007"]
    events = [{"id": subject, "visit": "Week 6", "event": "death"} for subject in failed]
    keys = {
        "intercurrent_events": events,
        "on_event": {"death": {"strategy": "composite", "value": "failure"}},
    }
    row = ranked(WHOLE, TRIAL | keys | {"better": better}).loc[LAST]
    last = WHOLE[WHOLE.week == 10]
    arms = [each for _, each in last.y.mask(last.id.isin(failed), worst).groupby(last.arm)]
    assert row.p_value == pytest.approx(
        stats.mannwhitneyu(*arms, use_continuity=False, method="asymptotic").pvalue
    )
    assert row[["estimate", "std_error", "ci_low"]].isna().all()
    with pytest.raises(ImputeflowError, match="trial.better"):
        ranked(WHOLE, TRIAL | keys)


def test_changes_that_differ_by_rounding_error_tie():
    base, value = np.tile([8.2, 8.0, 7.3, 9.1], 6), np.round(np.random.default_rng(0).normal(7, 0.3, 24), 1)
    table = pd.DataFrame({"arm": np.arange(24) // 12, "y": value - base})
    assert table.y.nunique() > table.y.round(1).nunique()
    pd.testing.assert_frame_equal(ranked(table, TWO_ARMS), ranked(table.round(1), TWO_ARMS))


def test_bisection_finds_the_differences_that_sorting_would(monkeypatch):
    treated, reference = np.rint(np.random.default_rng(0).standard_t(3, (2, 90)) * [[40], [30]])
    by_sorting = rank.hodges_lehmann(treated, reference[:70], 0.9)
    monkeypatch.setattr(rank, "_MOST_DIFFERENCES", 0)
    assert rank.hodges_lehmann(treated, reference[:70], 0.9).tolist() == by_sorting.tolist()
    assert by_sorting[0] == np.median(np.subtract.outer(treated, reference[:70]))


@pytest.mark.parametrize(
    ("y", "says"),
    [
        (np.arange(6.0), "too small for Hodges-Lehmann"),
        (np.r_[0.5, 2, np.ones(38)], "So many outcomes are tied"),
    ],
)
def test_a_shift_without_limits_is_refused(y, says):
    with pytest.raises(ImputeflowError, match=says):
        ranked(pd.DataFrame({"arm": np.arange(len(y)) % 2, "y": y}), TWO_ARMS)


def test_a_factor_is_a_stratum_and_not_a_covariate():
    with pytest.raises(ImputeflowError, match="'sex' cannot be ranked"):
        ranked(WHOLE, TRIAL | {"covariates": ["sex"]}, covariates="sex")
