import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

import imputeflow as imf
from imputeflow import progress
from imputeflow.data.infer import describe_frame
from imputeflow.errors import PlanError
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section
from imputeflow.study.parts import prepare_parts
from imputeflow.trial.sensitivity.explore import run_sensitivity
from tests.trial.trials import LAST, TRIAL, ancova, impute, whole_trial, wide, with_dropout

TABLE = with_dropout(whole_trial())


@pytest.fixture(scope="module")
def sets():
    return impute(TABLE, m=5)


def test_each_phase_counts_its_progress_within_its_step(sets):
    fits, heard = imf.analyse(sets, model="responder", responder="outcome < 7"), []
    with progress.shown_by(lambda *said: heard.append(said)) as report:
        report(step := "Vary the assumptions: main")
        fits.sensitivity(deltas={"active": [0, 10], "placebo": [0, 1, 2]}, assumptions=["copy_reference"])
    phases = {"the grid": len(sets), "tipping points": 3, "about dropout": 1}
    counts = [(f"{step}, {name}", done, total) for name, total in phases.items() for done in range(total + 1)]
    assert heard == [(step,), *counts]


def summarise(sets):
    return sets.endpoint.summarise(sets.dataset, sets)


def shifted_by_hand(sets, deltas, weights=None):
    last_seen = TABLE.groupby("id").week.max()
    for frame in sets:
        weight = frame.visit.map(weights).fillna(0) if weights else 1
        yield frame.assign(
            y=frame.y + (frame.week > frame.id.map(last_seen)) * frame.arm.map(deltas) * weight
        )


@pytest.mark.parametrize("weights", [None, {"Week 6": 0.5, "Week 10": 2}])
@pytest.mark.parametrize(
    "analysis",
    [
        {"model": "ancova", "contrasts": {"late": {LAST: 0.5, "active - placebo @ Week 6": 0.5}}},
        {"model": "ancova", "where": "y < 14"},
        {"model": "mmrm"},
        {"model": "responder", "responder": "y < 8"},
        {"formula": "y ~ arm * week"},
    ],
    ids=["ancova", "filtered", "mmrm", "responder", "linear"],
)
def test_the_grid_equals_shifting_each_set_by_hand(sets, analysis, weights):
    terms = ["late", LAST] if "contrasts" in analysis else []
    grid = (
        imf.analyse(sets, **analysis)
        .sensitivity(deltas={"active": [1.5], "placebo": [-1, 0.5]}, visits=weights or {}, terms=terms)
        .grid
    )
    for row in grid.itertuples():
        frames = shifted_by_hand(sets, {"active": row.active, "placebo": row.placebo}, weights)
        expected = imf.pool(imf.analyse(frames, trial=TRIAL, **analysis)).table.loc[row.term]
        np.testing.assert_allclose(
            [row.estimate, row.std_error, row.p_value],
            expected[["estimate", "std_error", "p_value"]],
            rtol=1e-6,
        )


def test_at_each_tipping_point_p_equals_alpha_even_on_a_coarse_grid(sets):
    found = imf.analyse(sets, model="ancova").sensitivity(
        deltas={"placebo": [0, 2], "active": [0, 60]}, alpha=0.01
    )
    assert found.tipping_points.arm.tolist() == ["active"] * 4
    for point in found.tipping_points.itertuples():
        frames = shifted_by_hand(sets, {"active": point.delta, "placebo": point.placebo})
        assert ancova(frames, trial=TRIAL).p_value[LAST] == pytest.approx(0.01, rel=1e-3)


def test_a_grid_that_never_tips_says_so(sets):
    found = imf.analyse(sets, model="ancova").sensitivity(deltas={"active": [0, 0.1]})
    assert found.tipping_points.empty
    assert found.events[0].code == "no_tipping_point"


def plan_of(sensitivity, **imputation):
    sections = {
        "trial": TRIAL,
        "imputation": {"engine": "ante_dependence"} | imputation,
        "sensitivity": sensitivity,
    }
    return Plan.model_validate(
        {"data": {"path": "unused.csv"}, "analyses": {"main": {"model": "ancova"}}} | sections
    )


def test_another_assumption_equals_a_run_that_makes_it(sets):
    plan = plan_of({"assumptions": "copy_increments", "deltas": {"active": [0, 1]}})
    record = json.loads(json.dumps(run_sensitivity(plan, sets).to_json(), allow_nan=False))
    assert (
        record["assumptions"][0]["estimate"]
        == ancova(impute(TABLE, m=5, after_dropout="copy_increments")).estimate[LAST]
    )
    assert record["grid"][0]["deltas"] == {"active": 0}
    assert record["grid"][0]["std_error"] == pytest.approx(ancova(sets).std_error[LAST])


@pytest.mark.parametrize(
    ("plan", "says"),
    [
        (plan_of({"deltas": {"drug": [1]}}), "sensitivity.deltas.drug"),
        (plan_of({"deltas": {"active": [1]}, "visits": ["Week 3"]}), "sensitivity.visits"),
        (plan_of({"deltas": {"active": [1]}, "terms": "active - placebo @ 10"}), "Did you mean"),
        (plan_of({"deltas": {"active": [1]}, "analysis": "mian"}), "Did you mean 'main'"),
        (plan_of({"assumptions": "copy_reference"}, engine="srmi"), "engine: ante_dependence"),
        (plan_of({"assumptions": "copy_reference"}, arms="ignored"), "needs the arms"),
        (plan_of({}), "Give `deltas`"),
    ],
    ids=range(7),
)
def test_a_bad_sensitivity_section_is_refused_before_anything_is_drawn(plan, says):
    with pytest.raises(PlanError, match=says):
        prepare_parts(plan, describe_frame(TABLE))


def test_the_summary_counts_dropout_and_averages_the_profiles(sets):
    arm = json.loads(json.dumps(summarise(sets).to_json(), allow_nan=False))["arms"]["active"]
    seen = wide(TABLE[TABLE.arm == "active"])
    early = seen.index[seen.iloc[:, 1:].isna().all(axis=1)]
    assert arm["observed"] == seen.count().tolist()
    assert arm["dropped_out"] == [0, len(early), seen["Week 10"].isna().sum()]
    assert (arm["profiles"][0]["last_visit"], arm["profiles"][0]["observed_means"][1]) == ("Week 2", None)
    np.testing.assert_allclose(
        arm["profiles"][0]["completed_means"],
        np.mean([wide(each).loc[early].mean() for each in sets], axis=0),
    )


def test_an_assumption_replaces_the_strategies_of_the_events_too():
    rows = [{"id": each, "visit": "Week 6", "use_data": False} for each in ("s001", "s003")]
    mixed = impute(TABLE, {"intercurrent_events": [row | {"strategy": "jump_to_reference"} for row in rows]})
    found = imf.analyse(mixed, model="ancova").sensitivity(assumptions="mar").assumptions
    assert found.estimate[0] == pytest.approx(
        ancova(impute(TABLE, {"intercurrent_events": rows})).estimate[LAST]
    )
    assert found.estimate[0] != pytest.approx(ancova(mixed).estimate[LAST])


def test_a_covariate_that_no_set_could_estimate_is_refused_before_anything_is_drawn():
    with pytest.raises(PlanError, match="analyses.main: The term 'base' is constant"):
        prepare_parts(plan_of(None), describe_frame(TABLE.assign(base=1.0)))


def test_deltas_reach_a_users_own_function(sets):
    def last_visit(frame):
        return smf.ols("y ~ C(arm, Treatment('placebo')) + base", frame[frame.week == 10]).fit()

    own, built_in = (
        fits.sensitivity(deltas={"active": [0, 5]}).grid[["estimate", "std_error"]]
        for fits in (imf.analyse(sets, last_visit), imf.analyse(sets, model="ancova"))
    )
    np.testing.assert_allclose(own, built_in)


@pytest.mark.parametrize("model", ["ancova", "mmrm"])
def test_a_filter_that_empties_a_visit_says_so(sets, model):
    with pytest.raises(imf.ImputeflowError, match="must keep every visit"):
        imf.analyse(sets, model=model, where="week > 2")


def test_nonresponse_does_not_count_visits_as_subjects():
    with pytest.raises(PlanError, match="nonresponse: This counts rows"):
        parse_section(Plan, {"data": {"path": "t"}, "trial": TRIAL, "nonresponse": {"event": "y < 5"}})


def test_one_visit_may_stand_for_a_list(sets):
    fits = imf.analyse(sets, model="ancova")
    one, listed = (
        fits.sensitivity(deltas={"active": 3}, visits=each).grid for each in ("Week 6", ["Week 6"])
    )
    assert one.equals(listed)


@pytest.mark.parametrize(
    "analysis",
    [{"model": "ancova"}, {"formula": "y ~ arm + base", "where": "week == 10"}],
    ids=["ancova", "linear"],
)
def test_each_dose_tips_on_its_own_grid_against_the_reference(analysis):
    table = with_dropout(whole_trial(180, arms=("a", "low", "high")))
    fits = imf.analyse(impute(table, {"reference": "a"}, m=4), **analysis)
    found = fits.sensitivity(deltas={"high": [0, 8, 16], "low": [0, 4, 8], "a": [-1, 0]})
    assert found.events == []
    for own, other, deltas in (("low", "high", [0, 4, 8]), ("high", "low", [0, 8, 16])):
        grid, points = (each[each.term.str.contains(own)] for each in (found.grid, found.tipping_points))
        alone = fits.sensitivity(deltas={own: deltas, "a": [-1, 0]}, terms=grid.term.iloc[0])
        assert set(grid[other]) == {0} and set(points.arm) == {own}
        np.testing.assert_allclose(grid.p_value, alone.grid.p_value)
        np.testing.assert_allclose(points.delta, alone.tipping_points.delta)
    (event,) = fits.sensitivity(deltas={"high": [0, 16]}).events
    assert "low" in event.message and "Neither arm" in event.message
