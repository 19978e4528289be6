import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.checks import check_set
from tests.trial.trials import LAST, TRIAL, VISITS, ancova, impute, whole_trial, wide, with_dropout

TABLE = with_dropout(whole_trial())
ENGINES = ["ante_dependence", "srmi", "joint_normal", "predictive_model", "propensity_score", "multilevel"]


@pytest.mark.parametrize("engine", ENGINES)
def test_missed_visits_become_rows_after_the_tables_own(engine):
    table = TABLE.assign(day=np.arange(len(TABLE))).sample(frac=1, random_state=1)
    before = table.copy()
    sets = impute(
        table, engine=engine, exclude=["day"], **({"iterations": 5} if engine == "multilevel" else {})
    )
    frame = sets[0]
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(frame[: len(table)].astype({"day": int}), table)
    assert check_set(sets, sets.draws[0]) == []
    assert frame.index.is_unique
    assert wide(frame).notna().all().all()
    carried = ["id", "visit", "week", "arm", "base", "sex"]
    pd.testing.assert_frame_equal(
        *(each[carried].sort_values(["id", "week"], ignore_index=True) for each in (frame, whole_trial()))
    )
    assert frame.day[len(table) :].isna().all()
    assert ("visits_added", 360 - len(table)) in [(event.code, event.count) for event in sets.events]


def test_long_and_wide_tables_and_blank_rows_give_the_same_answer():
    table = wide(TABLE).join(TABLE.groupby("id")[["arm", "base"]].first())
    as_wide = imf.impute(
        table,
        trial=TRIAL | {"subject": None, "visit": None, "outcome": VISITS},
        engine="ante_dependence",
        m=3,
        seed=1,
    )
    blank = whole_trial().drop(columns="y").merge(TABLE[["id", "visit", "y"]], how="left")
    for sets in (as_wide, impute(blank)):
        pd.testing.assert_frame_equal(ancova(sets), ancova(impute(TABLE)), rtol=1e-9)


def test_whole_number_outcomes_are_not_rounded():
    fills = impute(TABLE.assign(y=TABLE.y.round().astype(int))).fills("y")
    assert (fills != np.rint(fills)).all()


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        (["Week 2", "Week 6", "Week 10"], {}),
        (["Baseline", "WEEK 2", "Week10"], {}),
        (["Day -7", "Day -1", "Day 3"], {}),
        ([2.0, 6.5, 10.0], {}),
        (["Week 8", "Month 3", "End"], {"trial": {"visits": ["Week 8", "Month 3", "End"]}}),
        (["start", "middle", "end"], {"columns": {"visit": {"levels": ["start", "middle", "end"]}}}),
    ],
)
def test_visits_follow_a_declared_or_natural_order(labels, keys):
    table = TABLE.assign(visit=TABLE.visit.map(dict(zip(VISITS, labels, strict=True))))[::-1]
    terms = ancova(impute(table, **keys)).index[:3]
    assert [term.split(" @ ")[1] for term in terms] == [str(label).removesuffix(".0") for label in labels]


@pytest.mark.parametrize(
    ("table", "trial", "error", "says"),
    [
        (
            pd.concat([TABLE, TABLE[3:4]]),
            {},
            DataError,
            "same subject and visit.*See subject s001, visit Week 2.$",
        ),
        (
            TABLE.assign(base=TABLE.base.mask(TABLE.index == 1, 0)),
            {},
            DataError,
            "'base' changes .* s000, visit Week 2; subject s000, visit Week 6",
        ),
        (TABLE.assign(arm=TABLE.arm.mask(TABLE.index == 1, "active")), {}, DataError, "'arm' changes"),
        (
            TABLE.assign(arm=TABLE.arm.mask(TABLE.index == 1)),
            {},
            DataError,
            "'arm' is missing .* subject s000, visit Week 6",
        ),
        (TABLE.replace({"Week 10": "Month 3"}), {}, PlanError, "trial.visits: The order"),
        (TABLE, {"visits": VISITS[:2]}, DataError, "not in trial.visits"),
        (TABLE, {"reference": "control"}, PlanError, "trial.reference"),
        (TABLE, {"covariates": ["bas"]}, PlanError, "Did you mean 'base'"),
        (TABLE, {"constant_covariates": ["base"]}, PlanError, "two roles"),
        (TABLE, {"visit": None}, PlanError, "A long table needs"),
        (TABLE, {"baseline_visit": "Week 6"}, PlanError, "must be the first"),
        (TABLE.assign(y=TABLE.y.mask(TABLE.week == 10)), {}, DataError, "No outcome is observed at visit 3"),
        (
            TABLE[(TABLE.week < 10) | (TABLE.arm == "placebo")],
            {},
            DataError,
            "One arm has no observed outcome at visit 3",
        ),
    ],
    ids=range(13),
)
def test_a_table_that_is_not_a_trial_is_refused(table, trial, error, says):
    with pytest.raises(error, match=says):
        impute(table, trial)


def test_the_storage_order_of_an_unordered_category_is_not_the_order_of_the_visits():
    table = TABLE.astype({"visit": pd.CategoricalDtype(["Week 2", "Week 10", "Week 6"])})
    pd.testing.assert_frame_equal(ancova(impute(table)), ancova(impute(TABLE)))


def test_a_covariate_known_at_one_visit_is_known_at_all():
    table = TABLE.assign(base=TABLE.base.where(TABLE.week == 2))
    pd.testing.assert_frame_equal(impute(table)[0], impute(TABLE)[0])


def test_srmi_imputes_a_binary_outcome_with_a_time_varying_auxiliary():
    table = TABLE.assign(score=TABLE.y, y=np.where(TABLE.y < 9, "well", "ill"))
    sets = impute(table, {"auxiliary": ["score"]}, engine="srmi", m=4, iterations=4)
    frame = sets[0]
    assert set(frame.y) == {"ill", "well"}
    assert ((frame.y == "well") == (frame.score < 9))[len(table) :].mean() > 0.75
    assert imf.pool(imf.analyse(sets, model="responder", responder="y == 'well'")).table.ratio[LAST] > 2
    with pytest.raises(PlanError, match="engine: latent_normal"):
        impute(table)


COMPLETER = wide(TABLE).dropna().index.intersection(TABLE.id[TABLE.arm == "active"])[0]


def test_data_after_an_event_can_be_set_aside(tmp_path):
    events = pd.DataFrame(
        [{"id": COMPLETER, "visit": "Week 6", "strategy": "JR", "use_data": "no", "event": "rescue"}]
    )
    events.to_csv(tmp_path / "events.csv", index=False)
    deleted = TABLE.assign(y=TABLE.y.mask((TABLE.id == COMPLETER) & (TABLE.week > 2)))
    expected = impute(deleted, {"intercurrent_events": events.drop(columns="use_data")})[0]
    for given in (events, tmp_path / "events.csv", events.to_dict("records")):
        sets = impute(TABLE, {"intercurrent_events": given})
        pd.testing.assert_frame_equal(sets[0], expected)
        assert ("outcomes_set_aside", 2) in [(event.code, event.count) for event in sets.events]


def test_data_kept_after_an_event_reach_the_analysis_but_not_the_imputation_model():
    trial = {
        "intercurrent_events": [{"subject": COMPLETER, "visit": "Week 10", "strategy": "copy_reference"}]
    }
    outlying = TABLE.assign(y=TABLE.y.mask((TABLE.id == COMPLETER) & (TABLE.week == 10), 1000))
    plain, moved = impute(TABLE, trial), impute(outlying, trial)
    np.testing.assert_allclose(moved.fills("y"), plain.fills("y"), atol=0.02)
    assert wide(moved[0]).loc[COMPLETER, "Week 10"] == 1000


@pytest.mark.parametrize(
    ("rows", "says"),
    [
        ([{"id": "nobody", "visit": "Week 6"}], "subject in row 1"),
        ([{"id": "s001", "visit": "Week 7"}], "visit in row 1"),
        ([{"id": "s001", "visit": "Week 6", "strategy": "jump"}], "Choose from"),
        ([{"id": "s001", "visit": "Week 6"}] * 2, "Row 2 .* repeats"),
        ([{"id": "s001", "visit": "Week 6", "stratgy": "mar"}], "Did you mean 'strategy'"),
        ([{"id": "s001"}], "need the columns"),
    ],
)
def test_a_wrong_table_of_events_is_refused(rows, says):
    with pytest.raises(PlanError, match=says):
        impute(TABLE, {"intercurrent_events": rows})


def test_another_engine_refuses_a_reference_based_strategy():
    with pytest.raises(PlanError, match="needs `engine: ante_dependence`"):
        impute(
            TABLE,
            {"intercurrent_events": [{"id": "s001", "visit": "Week 6", "strategy": "JR"}]},
            engine="srmi",
        )


@pytest.mark.parametrize(
    ("analysis", "keys", "count"),
    [
        ({"formula": "y ~ week * (arm + base)", "where": "week > 2 and arm != 'other'"}, {}, 0),
        ({"formula": "y ~ arm * base"}, {}, 1),
        ({"formula": "y ~ arm * base"}, {"arms": "separate"}, 0),
        ({"model": "ancova", "where": "sex == 'F'"}, {}, 1),
        ({"model": "ancova", "where": "sex == 'F'"}, {"arms": "separate"}, 1),
        (
            {"model": "ancova", "where": "sex == 'F'"},
            {"arms": "separate", "trial": {"auxiliary": ["sex"]}},
            0,
        ),
        ({"model": "ancova", "where": "base > 20"}, {"engine": "joint_normal", "by": "arm"}, 0),
    ],
)
def test_a_subgroup_or_interaction_that_the_imputation_lacks_is_reported(analysis, keys, count):
    sets = impute(with_dropout(whole_trial()), analyses={"main": analysis}, **keys)
    assert sum(event.code == "trial_term_omitted" for event in sets.events) == count


@pytest.mark.parametrize("engine", ["srmi", "propensity_score"])
def test_an_arm_that_nobody_is_left_in_is_not_filled_from_the_others(engine):
    table = whole_trial().query("arm == 'active' or week < 10")
    with pytest.raises(DataError, match="One arm has no observed outcome at visit 3 of 3"):
        impute(table, engine=engine)


def test_the_multilevel_engine_says_when_a_covariate_loses_its_slope_by_visit():
    table = with_dropout(whole_trial())
    for base, columns in ((table.base, []), (table.base.where(table.week == 2), ["base"])):
        events = impute(table.assign(base=base), engine="multilevel", iterations=2).events
        assert [event.column for event in events if event.code == "multilevel_term_omitted"] == columns
