"""ICH E9(R1)'s strategies, the log scale and rounding."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.tasks.step import without_cell_values
from tests.trial.trials import LAST, TRIAL, VISITS, ancova, impute, whole_trial, wide, with_dropout

WHOLE = whole_trial(60)
BASE = WHOLE.groupby("id").base.first()
POLICY, HYPOTHETICAL = {"strategy": "treatment_policy"}, {"strategy": "hypothetical"}
ON_TREATMENT = {"strategy": "while_on_treatment"}


def composite(value):
    return {"strategy": "composite", "value": value}


def section(rules, *rows, **keys):
    """Each row is a subject, the place of a visit and an event."""
    events = [{"id": subject, "visit": VISITS[at], "event": event} for subject, at, event in rows]
    own = {"intercurrent_events": events, "on_event": rules, "baseline": "base", "outcome_is": "value"}
    return TRIAL | own | {"better": "lower"} | keys


@pytest.mark.parametrize("engine", ["ante_dependence", "mcmc_monotone", "joint_normal"])
def test_a_composite_assigns_its_value_alike_in_every_set(engine):
    values = {
        "number": 99.5,
        "base": "baseline",
        "own": "own_worst",
        "trial": "trial_worst",
        "lost": "failure",
    }
    rows = [(f"s00{at}", 1, event) for at, event in enumerate(values)]
    sets, seen = (
        impute(WHOLE, section({k: composite(v) for k, v in values.items()}, *rows), engine=engine),
        wide(WHOLE),
    )
    kept = seen.iloc[5:, 1:].max()
    expected = [[99.5] * 2, [BASE["s001"]] * 2, [max(BASE["s002"], seen.iloc[2, 0])] * 2, kept, [np.nan] * 2]
    for frame in sets:
        np.testing.assert_array_equal(wide(frame).iloc[:5, 1:], expected)


def test_what_is_set_aside_or_assigned_informs_nothing_and_takes_no_delta():
    table = with_dropout(WHOLE)
    trial = section(
        {"rescue": HYPOTHETICAL, "death": composite(5)}, ("s001", 1, "rescue"), ("s003", 1, "death")
    )
    changed = table.assign(y=table.y.mask(table.id.isin(["s001", "s003"]) & (table.week > 2), 1000))
    other_value = trial | {"on_event": trial["on_event"] | {"death": composite(500)}}
    sets = impute(table, trial)
    pd.testing.assert_frame_equal(
        *(wide(each[1]).drop("s003") for each in (sets, impute(changed, other_value)))
    )
    left = sets.dataset.frame.query("week == 10 and arm == 'active' and y != y and id != 's003'").id
    shifted = [each.assign(y=each.y + 2 * (each.id.isin(left) & (each.week == 10))) for each in sets]
    grid = imf.analyse(sets, model="ancova").sensitivity(deltas={"active": 2}).grid
    assert grid.estimate[0] == pytest.approx(ancova(shifted, trial=TRIAL).estimate[LAST])


def test_several_events_follow_the_rules_of_precedence():
    rules = {
        "stop": POLICY | {"assume": "jump_to_reference"},
        "rescue": HYPOTHETICAL,
        "off": ON_TREATMENT,
        "death": composite(7),
        "surgery": composite(8),
    }
    rows = [("s001", 1, "stop"), ("s001", 2, "rescue"), ("s003", 1, "rescue"), ("s003", 2, "stop")]
    rows += [
        ("s005", 1, "off"),
        ("s005", 1, "surgery"),
        ("s005", 1, "death"),
        ("s007", 0, "rescue"),
        ("s007", 2, "off"),
    ]
    sets = impute(WHOLE, section(rules, *rows))
    counts, done = sets.model["trial"]["counts"], wide(sets[0])
    assert counts["jump_to_reference"]["active"] == [0, 0, 2] and counts["mar"]["active"] == [1, 2, 0]
    assert done.loc["s001"].eq(wide(WHOLE).loc["s001"]).tolist() == [True, True, False]
    assert done.loc["s005"].tolist()[1:] == [7, 7] and done.loc["s007"].isna().tolist() == [
        False,
        False,
        True,
    ]


def test_a_rows_own_assumption_and_use_data_win():
    trial = section({"stop": HYPOTHETICAL}, ("s001", 1, "stop"), ("s003", 1, "STOP "))
    trial["intercurrent_events"][0] |= {"strategy": "CR"}
    trial["intercurrent_events"][1] |= {"use_data": "yes"}
    assert list(impute(WHOLE, trial).model["trial"]["counts"].items()) == [
        ("copy_reference", {"placebo": [0, 0, 0], "active": [0, 1, 1]})
    ]


def test_while_on_treatment_analyses_each_subjects_mean_and_last_value():
    rows = [(f"s{at:03}", at % 3, "stop") for at in range(20)]
    table = WHOLE.assign(y=WHOLE.y.mask((WHOLE.id > "s050") & (WHOLE.week == 10)))
    sets = impute(table, section({"stop": ON_TREATMENT}, *rows))
    fits = imf.analyse(sets, model="ancova")
    assert [event.message for event in fits.events] == [
        "7 subjects have no visit on treatment, and were left out."
    ]
    assert {term.partition(" @ ")[2] for term in fits[0].terms} == {"average", "last"}

    def by_hand(frame, how):
        subjects = frame.groupby("id").agg({"y": how, "arm": "first", "base": "first"})
        return smf.ols("y ~ C(arm, Treatment('placebo')) + base", subjects).fit()

    for name, how in (("average", "mean"), ("last", "last")):
        term = f"active - placebo @ {name}"
        (at,), fit = fits[0].positions([term]), by_hand(sets[0], how)
        assert (fits[0].estimates[at], fits[0].variances[at]) == pytest.approx(
            (fit.params.iloc[1], fit.bse.iloc[1] ** 2)
        )
        shifted = [each.assign(y=each.y + 3 * (table.y.isna() & (table.arm == "active"))) for each in sets]
        grid = fits.sensitivity(deltas={"active": 3}, terms=term).grid
        assert grid.estimate[0] == pytest.approx(
            np.mean([by_hand(each, how).params.iloc[1] for each in shifted])
        )


@pytest.mark.parametrize("engine", ["ante_dependence", "predictive_model"])
def test_the_log_scale_is_the_analysis_of_the_logarithms(engine):
    logs = with_dropout(WHOLE).assign(y=lambda table: table.y / 10, base=lambda table: table.base / 10)
    measured = logs.assign(y=np.exp(logs.y), base=np.exp(logs.base))
    sets, of_logs = (
        impute(measured, {"scale": "log", "baseline": "base"}, engine=engine),
        impute(logs, engine=engine),
    )
    np.testing.assert_allclose(np.log(sets[0].y), of_logs[0].y)
    table, expected = ancova(sets), ancova(of_logs)
    np.testing.assert_allclose(table[["ratio", "ratio_ci_low"]], np.exp(expected[["estimate", "ci_low"]]))
    assert table.percent_change[LAST] == pytest.approx(100 * (table.ratio[LAST] - 1))
    for keys in ({"model": "ancova"}, {"model": "mmrm", "covariance": "ar1"}):
        ours, theirs = (
            imf.analyse(each, **keys).sensitivity(deltas={"active": 0.2}).grid for each in (sets, of_logs)
        )
        np.testing.assert_allclose(ours.estimate, theirs.estimate)


@pytest.mark.parametrize("engine", ["ante_dependence", "mcmc_monotone"])
def test_round_to_rounds_the_value_and_not_its_change(engine):
    table, trial = with_dropout(WHOLE), {"baseline": "base", "outcome_is": "change"}
    plain, rounded = (impute(table, trial, engine=engine, round_to=step)[0] for step in (None, 0.5))
    added = slice(len(table), None)
    np.testing.assert_allclose(
        (rounded.y + rounded.base)[added], np.rint(2 * (plain.y + plain.base)[added]) / 2
    )


def test_a_change_that_is_not_declared_is_asked_about():
    table = with_dropout(WHOLE).assign(y=lambda table: table.y - table.base / 2)
    with pytest.raises(ImputeflowError, match="Add `outcome_is: change`"):
        impute(table, {"baseline": "base"})
    assert not any(
        event.needs_action for event in impute(table, {"baseline": "base", "outcome_is": "change"}).events
    )


ONE = ("s001", 1, "stop")


@pytest.mark.parametrize(
    ("trial", "says"),
    [
        (section({"stop": {"strategy": "principal_stratum"}}), "cannot tell who belongs"),
        (section({"stop": {"strategy": "composite"}}), "needs its `value`"),
        (section({"stop": composite("worst")}), "one of: baseline, own_worst"),
        (section({"stop": POLICY | {"value": 1}}), "Only the composite"),
        (section({"stop": composite(1) | {"assume": "mar"}}), "Remove `assume`"),
        (section({"stop": composite("own_worst")}, better=None), "needs `better`"),
        (
            section({"stop": composite("baseline")}, ONE, baseline=None),
            "trial.baseline: A composite value needs",
        ),
        (section({"stop": composite(0)}, scale="log"), "no logarithm"),
        (section({"stopp": POLICY}, ONE), "no strategy. List it here. It is 'stop'. Subject: s001"),
        (section({"stop": POLICY}, ("s999", 1, "stop")), "Spell it as .* Subject: s999"),
        (section({"stop": POLICY}, intercurrent_events=None), "Name the table of events"),
        (section({"stop": composite("failure")}, ONE), "no number to analyse"),
        (section({"stop": POLICY}, baseline="sex"), "one of the covariates"),
        (section({"stop": POLICY}, scale="log", outcome_is="change"), "A change has no logarithm"),
        (section({"stop": POLICY}, scale="log"), "'y' is 0 or less.* subject s017, visit Week 10"),
        (
            section({"stop": ON_TREATMENT, "x": POLICY | {"assume": "washout"}}, ("s001", 1, "x")),
            "no summary while",
        ),
    ],
    ids=range(16),
)
def test_a_strategy_that_cannot_be_followed_is_refused(trial, says):
    with pytest.raises(ImputeflowError, match=says):
        ancova(impute(WHOLE.assign(y=WHOLE.y - 3), trial))


def test_a_refusal_names_its_subjects_but_not_in_a_log():
    table = WHOLE.assign(base=WHOLE.base.mask(WHOLE.id == "s001"))
    trial = section({"stop": composite("baseline")}, ONE)
    with pytest.raises(ImputeflowError, match="Supply it, or assign a number. Subject: s001"):
        impute(table, trial)
    with pytest.raises(ImputeflowError, match="does not fit some") as caught, without_cell_values():
        impute(table, trial)
    assert "s001" not in str(caught.value)


def test_a_single_fill_keeps_the_strategies_too():
    trial = section({"stop": composite("failure"), "death": composite(9)}, ONE, ("s002", 2, "death"))
    filled = wide(imf.fill(with_dropout(WHOLE), "locf", trial=trial))
    assert (
        filled.isna().sum(axis=None) == filled.loc["s001"].isna().sum() == 2
        and filled.loc["s002"].iloc[2] == 9
    )
