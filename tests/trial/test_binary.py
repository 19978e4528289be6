"""Non-responder rules, and the Cochran-Mantel-Haenszel analysis at its edges."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.proportion import proportion_confint

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.trial.visits.models.counts import Counts
from tests.trial.trials import LAST, TRIAL, VISITS, impute, whole_trial, wide, with_dropout

TABLE = with_dropout(whole_trial(80))
CMH = {"model": "cmh", "responder": "y < 8"}
COUNTED = {"outcome": ["y"], "arm": "arm", "reference": "placebo"}
TERM = "active - placebo @ y"


def counted(*cells):
    """Each cell is a stratum, an arm, and its responders, non-responders and missing subjects."""
    rows = [
        (stratum, arm, y)
        for stratum, arm, *counts in cells
        for y, n in zip((1, 0, np.nan), counts, strict=False)
        for _ in range(n)
    ]
    return pd.DataFrame(rows, columns=["stratum", "arm", "y"]).astype({"y": float})


def cmh(table, **keys):
    return imf.pool(imf.analyse(table, trial=COUNTED, model="cmh", **keys))


def test_the_first_rule_that_applies_decides():
    table = whole_trial(40).assign(lost="no")
    y, gap = wide(table), table.week == 6
    table.loc[table.id.isin(["s001", "s003", "s005", "s007", "s009"]) & gap, "y"] = np.nan
    table.loc[table.id.isin(["s003", "s005", "s007", "s009"]) & (table.week == 10), "y"] = np.nan
    table.loc[table.id.isin(["s005", "s007", "s009"]), "lost"] = "pandemic"
    table = table[~((table.id == "s007") & gap)]
    events = [{"id": subject, "visit": "Week 6", "event": "rescue"} for subject in ("s009", "s011")]
    trial = {
        "intercurrent_events": events,
        "on_event": {"rescue": {"strategy": "composite", "value": "failure"}},
    }
    sets = impute(table, trial)
    keys = {"model": "cmh", "responder": "y < 50", "visits": "Week 6"}

    def responders(**rules):
        fits = imf.analyse(sets, **keys, **rules)
        return round(20 * imf.pool(fits).table.estimate["active @ Week 6"]), len(fits)

    assert (y < 50).all(axis=None)
    assert responders() == (18, 3)  # All but the failures s009 and s011.
    assert responders(missing="non_responder") == (14, 1)
    assert responders(missing="non_responder", bracketed=True) == (15, 1)  # s001
    # s005 is imputed. s007 has no row of its own there, and s009 has failed.
    assert responders(missing="non_responder", impute_if="lost == 'pandemic'") == (15, 3)


def test_non_responder_imputation_serves_the_logistic_model_too():
    keys = {"model": "responder", "responder": "y < 8", "missing": "non_responder"}
    ours = imf.pool(imf.analyse(TABLE, trial=TRIAL, **keys)).table
    filled = impute(TABLE).dataset.frame.fillna({"y": 99})
    theirs = imf.analyse([filled], trial=TRIAL, model="responder", responder="y < 8")[0]
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]].T, [theirs.estimates, np.sqrt(theirs.variances)]
    )


def test_a_stratum_with_one_arm_is_dropped_and_counted():
    cells = [("a", "active", 8, 4), ("a", "placebo", 3, 9), ("b", "active", 5, 5), ("b", "placebo", 4, 7)]
    pooled = cmh(counted(*cells, ("c", "active", 3, 0)), strata="stratum", measure="odds_ratio")
    theirs = StratifiedTable([[[8, 4], [3, 9]], [[5, 5], [4, 7]]])
    assert pooled.table.loc[TERM, ["ratio", "p_value"]].tolist() == pytest.approx(
        [theirs.oddsratio_pooled, theirs.test_null_odds().pvalue]
    )
    assert "1 strata lack active or the reference, so their 3 subjects" in pooled.events[0].message


def test_with_no_responder_only_the_score_limits_exist():
    table = counted(("a", "active", 0, 10), ("a", "placebo", 0, 10)).assign(y=np.arange(20.0))
    wald, score = (
        cmh(table, responder="outcome < 0", interval=each).table for each in ("wald", "miettinen_nurminen")
    )
    assert (
        wald.loc[TERM, ["estimate", "p_value"]].tolist() == [0, 1]
        and wald.loc[TERM, ["ci_low", "ci_high"]].isna().all()
    )
    # At D the rates are D and 0, so D^2 = q^2 D (1 - D) / 10 x 20 / 19.
    k = stats.norm.ppf(0.975) ** 2 * 2 / 19
    assert score.loc[TERM, ["ci_low", "ci_high"]].tolist() == pytest.approx(
        [-k / (1 + k), k / (1 + k)], abs=1e-6
    )
    assert wald.ci_high["active @ y"] == pytest.approx(proportion_confint(0, 10, method="wilson")[1])
    with pytest.raises(ImputeflowError, match="odds ratio is 0 or infinite.* risk_difference"):
        cmh(table, responder="outcome < 0", measure="odds_ratio")


def test_the_cubic_gives_the_constrained_maximum_at_the_edges_too():
    for x1, x0, difference in product((0, 1, 5, 6), (0, 2, 9), (-0.9, -0.3, 0, 0.2, 0.7)):

        def deviance(r0, x1=x1, x0=x0, difference=difference):
            return -stats.binom.logpmf([x1, x0], [6, 9], np.clip([r0 + difference, r0], 0, 1)).sum()

        bounds = (max(0, -difference), min(1, 1 - difference))
        r0 = minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-7}).x
        expected = ((r0 + difference) * (1 - r0 - difference) / 6 + r0 * (1 - r0) / 9) * 15 / 14
        assert Counts(*np.array([[x1], [6], [x0], [9]])).score_variance(difference) == pytest.approx(
            expected, abs=1e-6
        )


def test_a_margin_with_score_limits_is_met_exactly_at_the_limit():
    table = counted(("a", "active", 20, 10), ("a", "placebo", 21, 9))
    keys = {"interval": "miettinen_nurminen", "responder": "outcome > 0"}
    low = cmh(table, **keys).table.ci_low[TERM]
    assert cmh(table, margin=low, **keys).table.p_margin[TERM] == pytest.approx(0.025)
    # More responders are better, although a lower outcome is.
    with pytest.raises(ImputeflowError, match="non-inferiority lies below 0"):
        imf.analyse(TABLE, trial=TRIAL | {"better": "lower"}, missing="non_responder", margin=0.1, **CMH)


def test_wilson_hilferty_gives_the_plain_p_where_sets_agree_and_warns_of_a_changing_sign():
    ahead, behind = (counted(("a", "active", x, 20 - x), ("a", "placebo", 20 - x, x)) for x in (14, 6))
    assert cmh([ahead, ahead], test="wilson_hilferty").table.p_value[TERM] == pytest.approx(
        cmh(ahead).table.p_value[TERM]
    )
    assert [event.code for event in cmh([ahead, behind], test="wilson_hilferty").events] == ["sign_changes"]


def test_the_stratified_grid_pools_over_who_responds():
    cells = [
        ("a", "active", 9, 3, 2),
        ("a", "placebo", 5, 8, 1),
        ("b", "active", 4, 8, 2),
        ("b", "placebo", 1, 9, 2),
    ]
    table = counted(*cells)
    sets = imf.impute(
        table, trial=COUNTED | {"covariates": "stratum"}, m=300, seed=1, iterations=1, engine="srmi"
    )
    grid = imf.analyse(sets, model="cmh", strata="stratum").sensitivity(responders="exhaustive").grid
    grid = grid.set_index(["in_arm", "in_reference"])
    unknown = [table.index[table.y.isna() & (table.arm == arm)] for arm in ("active", "placebo")]
    for i, j, tolerance in ((0, 0, 1e-9), (0, 3, 1e-9), (4, 3, 1e-9), (2, 1, 0.01)):
        deviates = []
        for chosen in product(combinations(unknown[0], i), combinations(unknown[1], j)):
            y = table.y.fillna(0) + table.index.isin([*chosen[0], *chosen[1]])
            tables = [
                pd.crosstab(part.arm, -y[part.index]).to_numpy() for _, part in table.groupby("stratum")
            ]
            deviates.append(np.sqrt(StratifiedTable(tables).test_null_odds().statistic))
        expected = 2 * stats.norm.sf(np.mean(deviates) / np.sqrt(1 + np.var(deviates)))
        assert grid.p_value[i, j] == pytest.approx(expected, rel=tolerance)
    reached = [tuple(int(frame.y[rows].sum()) for rows in unknown) for frame in sets[:300:30]]
    assert grid.sets.sum() == 300 and (grid.sets[reached] > 0).all()


def test_a_significant_harm_does_not_hold():
    table = counted(("a", "active", 1, 19, 2), ("a", "placebo", 18, 2, 1))
    grid = (
        imf.analyse(table, trial=COUNTED, model="cmh", missing="non_responder")
        .sensitivity(responders="exhaustive")
        .grid
    )
    assert (grid.p_value < 0.05).all() and not grid.holds.any()


def test_deltas_follow_the_models_own_test():
    sets = impute(TABLE)
    fits = imf.analyse(sets, **CMH)
    grid = fits.sensitivity(deltas={"active": [0, 9]}).grid
    assert grid.p_value[0] == imf.pool(fits).table.p_value[LAST] and grid.p_value[1] > grid.p_value[0]


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"impute_if": "week > 2"}, "exception to `missing: non_responder`"),
        ({"missing": "non_responder", "impute_if": "covid == 1"}, "no column 'covid'"),
        ({"measure": "odds_ratio", "interval": "miettinen_nurminen"}, "belongs to the risk difference"),
        ({"strata": "week"}, "not a baseline column"),
        ({"strata": "site"}, "stratum must be known.* Subject: s003"),
        ({"model": "responder", "variance": "robust"}, "Set `measure: risk_difference`"),
        ({}, "needs imputed values"),
    ],
    ids=range(7),
)
def test_a_binary_analysis_that_cannot_be_made_is_refused(keys, says):
    table = TABLE.assign(site=TABLE.sex.mask(TABLE.id == "s003"))
    with pytest.raises(ImputeflowError, match=says):
        imf.analyse(table, trial=TRIAL, **CMH | keys)


def test_completed_tables_cannot_show_who_was_missing_and_other_columns_are_not_set_aside():
    with pytest.raises(ImputeflowError, match="do not show which outcomes were missing"):
        imf.analyse(list(impute(TABLE)), trial=TRIAL, missing="non_responder", **CMH)
    events = [{"id": "s001", "visit": VISITS[1], "event": "rescue"}]
    trial = TRIAL | {"intercurrent_events": events, "on_event": {"rescue": {"strategy": "hypothetical"}}}
    with pytest.raises(ImputeflowError, match="'value' changes between visits"):
        imf.analyse(
            TABLE.assign(value=TABLE.y),
            trial=trial,
            model="cmh",
            responder="value < 8",
            missing="non_responder",
        )
