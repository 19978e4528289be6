"""Nobody vanishes, nothing measured is imputed, and events are timed against the planned visits."""

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.read import load_dataset
from imputeflow.errors import PlanError
from imputeflow.plan.load import load_plan
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section
from imputeflow.study.parts import prepare_parts
from imputeflow.study.steps import Study
from imputeflow.trial.starter import adam_plan
from imputeflow.trial.visits.table import account
from imputeflow.trial.visits.table.account import account_of

KEYS = {"subject": "USUBJID", "visit": "AVISITN", "outcome": "CHG", "outcome_is": "change", "better": "lower"}
KEYS |= {"arm": "TRTP", "reference": "P", "covariates": ["BASE"], "baseline": "BASE"}
LAST = "D - P @ 12"


def adam(n=60, seed=0, step=None):
    """Subject K is in the arm D if K is odd. The baseline's row has no ANL01FL."""
    rng, weeks = np.random.default_rng(seed), np.array([0, 4, 8, 12])
    base = rng.normal(40, 5, n)
    values = (
        base[:, None]
        + 2 * (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4)))
        - np.outer(np.arange(n) % 2, weeks / 4)
    )
    values[:, 0] = base
    values = (step * np.rint(values / step)).round(6) if step else values
    table = pd.DataFrame({"K": np.arange(n).repeat(4), "AVISITN": np.tile(weeks, n), "AVAL": values.ravel()})
    table = table.assign(
        USUBJID="S" + table.K.astype(str), TRTP=np.where(table.K % 2, "D", "P"), PARAMCD="SBP"
    )
    table = table.assign(BASE=values[:, 0].repeat(4), SEX=np.where(table.K % 4 < 2, "F", "M"))
    table["CHG"] = (table.AVAL - table.BASE).round(6 if step else 20).mask(table.AVISITN == 0)
    table["PCHG"] = 100 * table.CHG / table.BASE
    return table.assign(
        ABLFL=np.where(table.AVISITN == 0, "Y", None), ANL01FL=np.where(table.AVISITN > 0, "Y", None)
    )


def later(table):
    return table[table.AVISITN > 0]


def loaded(tmp_path, table, where, **sections):
    table.to_csv(tmp_path / "adeff.csv", index=False)
    plan = parse_section(
        Plan, {"data": {"path": str(tmp_path / "adeff.csv"), "where": where}, "trial": KEYS} | sections
    )
    return plan, load_dataset(plan.data, plan.endpoint)


def impute(table, trial=None, **keys):
    return imf.impute(
        table, trial=KEYS | (trial or {}), **{"engine": "ante_dependence", "m": 3, "seed": 1} | keys
    )


def cells_with(sets, value):
    return sorted(
        map(tuple, sets[0].loc[lambda rows: value == rows.CHG, ["K", "AVISITN"]].to_numpy().tolist())
    )


@pytest.mark.parametrize("where", ["AVISITN > 0", "ANL01FL == 'Y' and not missing(CHG)"])
def test_a_subject_with_only_a_baseline_stays_with_that_parameters_baseline(tmp_path, where):
    table = adam().query("K >= 5 or AVISITN == 0")
    pulse = adam(seed=1).assign(PARAMCD="PULSE")
    plan, dataset = loaded(tmp_path, pd.concat([pulse, table]), f"PARAMCD == 'SBP' and {where}")
    found = account_of(dataset, plan.endpoint)
    assert len(found.layout.subjects) == 60 and found.imputed.sum() == 15 and not dataset.left_out
    by_subject = found.dataset.frame.groupby("K").first()
    assert np.allclose(by_subject.BASE, table.groupby("K").BASE.first()) and by_subject.SEX.notna().all()


def test_a_clause_on_the_subjects_own_columns_chooses_subjects_and_they_are_counted(tmp_path):
    table = adam().query("K >= 5 or AVISITN == 0").assign(TRTP=lambda rows: rows.TRTP.mask(rows.K == 0))
    plan, dataset = loaded(tmp_path, table, "SEX == 'F' and AVISITN > 0")
    assert sorted(dataset.frame.K.unique()) == [k for k in range(1, 60) if k % 4 < 2]
    assert len(dataset.left_out) == 31


def test_a_baseline_that_only_its_flagged_row_holds_is_used(tmp_path):
    table = adam().query("K >= 5 or AVISITN == 0")
    plan, dataset = loaded(tmp_path, table.assign(BASE=table.BASE.mask(table.AVISITN == 0)), "ANL01FL == 'Y'")
    assert np.allclose(dataset.frame.groupby("K").BASE.first(), table.groupby("K").BASE.first())


@pytest.mark.parametrize("engine", ["ante_dependence", "mcmc_monotone", "joint_normal"])
def test_a_completer_who_lacks_only_a_baseline_keeps_the_measured_values(engine):
    table = later(adam())
    table.loc[table.K < 6, ["BASE", "CHG", "PCHG"]] = np.nan
    assumed = {"after_dropout": "copy_reference"} if engine != "joint_normal" else {}
    sets = impute(table, engine=engine, **assumed)
    assert np.allclose(sets[1].BASE + sets[1].CHG, table.AVAL) and (sets[0].BASE != sets[1].BASE).sum() == 18
    with pytest.raises(PlanError, match="`baseline: BASE` and `outcome_is: change`"):
        impute(table, {"baseline": None, "outcome_is": None})


@pytest.mark.parametrize(
    ("condition", "spelt_out"), [("PCHG <= -5", "CHG <= -0.05 * BASE"), ("AVAL < 38", "BASE + CHG < 38")]
)
def test_a_condition_on_another_measure_follows_the_outcome(condition, spelt_out):
    rescue = {"rescue": {"if": "K % 7 == 0", "after": "AVISITN > 4", "strategy": "hypothetical"}}
    sets = impute(later(adam()).query("K > 15 or AVISITN == 4"), {"on_event": rescue})
    one, two = (imf.analyse(sets, model="cmh", responder=each) for each in (condition, spelt_out))
    pd.testing.assert_frame_equal(imf.pool(one).table, imf.pool(two).table)
    assert one[0].n == 60 and not one.events


def test_a_condition_on_a_column_that_is_not_imputed_is_refused():
    table = later(adam()).query("K > 15 or AVISITN == 4").assign(PAIN=lambda rows: np.arange(len(rows)) % 5)
    with pytest.raises(PlanError, match="'PAIN' is not imputed"):
        imf.analyse(impute(table), model="cmh", responder="PAIN < 2")


@pytest.mark.parametrize(
    "keys", [{"model": "cmh", "responder": "CHG < -LIMIT"}, {"model": "ancova", "where": "SITE != 2"}]
)
def test_one_blank_cell_in_a_subjects_column_changes_nothing(keys):
    table = (
        later(adam())
        .query("K > 15 or AVISITN == 4")
        .assign(LIMIT=lambda rows: rows.K % 3, SITE=lambda rows: rows.K % 5)
    )
    blank = table.copy()
    blank.loc[blank.index[-1], ["LIMIT", "SITE"]] = np.nan
    with pytest.warns() if "where" in keys else np.errstate():
        pd.testing.assert_frame_equal(
            *(imf.pool(imf.analyse(impute(each), **keys)).table for each in (table, blank))
        )


@pytest.mark.parametrize("step", [1, 0.5, 0.1])
@pytest.mark.parametrize("is_declared", [True, False])
def test_a_threshold_between_two_scores_may_be_written_either_way(step, is_declared):
    analyses = {"a": {"model": "cmh", "responder": "CHG <= -2"}} if is_declared else None
    sets = impute(later(adam(step=step)).query("K > 25 or AVISITN == 4"), analyses=analyses, m=8)
    fits = [imf.analyse(sets, model="cmh", responder=each) for each in ("CHG <= -2", f"CHG < {step - 2}")]
    pd.testing.assert_frame_equal(*(imf.pool(each).table for each in fits))
    grids = [each.sensitivity(deltas={"D": [0, step / 100, 2.5 * step]}).grid for each in fits]
    pd.testing.assert_frame_equal(*grids)
    assert grids[0].estimate[0] - grids[0].estimate[1] < 0.005
    assert np.allclose(sets[0].CHG / step, np.rint(sets[0].CHG / step)) == is_declared


@pytest.mark.parametrize("rule", ["DTHFL != 'Y'", "not DTHFL == 'Y'", "DTHFL not in ['Y']", "'Y' != DTHFL"])
def test_a_blank_flag_is_unequal_to_y(rule):
    table = (
        later(adam())
        .query("K > 5 or AVISITN == 4")
        .assign(DTHFL=lambda rows: np.where(rows.K == 0, "Y", None))
    )
    sets = impute(
        table, {"on_event": {"stop": {"if": f"K <= 5 and {rule}", "strategy": "composite", "value": 77}}}
    )
    assert {k for k, _ in cells_with(sets, 77)} == {1, 2, 3, 4, 5}
    assert [event.code for event in sets.events if event.needs_action] == ["death_imputed"]
    assert imf.analyse(sets, model="ancova", where=rule)[0].n == 59


def test_a_death_that_a_rule_times_after_the_last_visit_is_no_finding():
    table = (
        later(adam())
        .query("K > 1 or AVISITN == 4")
        .assign(DTHFL=lambda rows: np.where(rows.K < 2, "Y", None))
    )
    death = {"if": "DTHFL == 'Y'", "after": "AVISITN > 4 + 20 * K", "strategy": "composite", "value": 9}
    assert not any(event.needs_action for event in impute(table, {"on_event": {"death": death}}).events)


def test_a_rule_that_catches_nobody_is_a_finding():
    sets = impute(
        later(adam()).iloc[:-1], {"on_event": {"stop": {"if": "K < 0", "strategy": "hypothetical"}}}
    )
    assert [event.code for event in sets.events if event.needs_action] == ["event_not_found"]


@pytest.mark.parametrize("timing", [{"after": "7 * AVISITN > DTHDY"}, {"day": "DTHDY"}, None])
def test_a_death_is_timed_against_the_planned_visits(timing):
    days = {1: 200, 3: 80, 5: 30}
    table = later(adam()).query("K not in @days or AVISITN == 4").assign(DTHDY=lambda rows: rows.K.map(days))
    death, trial = {"strategy": "composite", "value": 99}, {"visit_days": {4: 28, 8: 56, 12: 84}}
    if timing:
        death |= {"if": "not missing(DTHDY)", **timing}
    else:
        trial["intercurrent_events"] = [
            {"subject": f"S{k}", "day": day, "event": "death"} for k, day in days.items()
        ]
    assert cells_with(impute(table, trial | {"on_event": {"death": death}}), 99) == [(3, 12), (5, 8), (5, 12)]


@pytest.mark.parametrize("after", ["not missing(ADY) and ADY > 30", "RESCFL == 'Y'", "ONTRTFL != 'Y'"])
def test_a_condition_on_a_visits_own_data_says_nothing_of_a_missed_one(after):
    table = later(adam()).query("K != 1 or AVISITN == 4")
    table = table.assign(
        ADY=7 * table.AVISITN + table.K % 2, ONTRTFL="Y", RESCFL=np.where(table.index == 11, "Y", None)
    )
    rule = {"if": "K == 1", "after": after, "strategy": "composite", "value": 99}
    assert cells_with(impute(table, {"on_event": {"stop": rule}}), 99) == [(1, 8), (1, 12)]


def test_an_auxiliary_value_is_set_aside_with_the_outcome_and_none_is_imputed_after_a_death():
    table = later(adam()).assign(
        MARKER=lambda rows: rows.CHG + np.random.default_rng(3).normal(size=len(rows))
    )
    rules = {
        "rescue": {"if": "K < 10", "after": "AVISITN > 4", "strategy": "hypothetical"},
        "death": {"if": "K == 20", "after": "AVISITN > 8", "strategy": "composite", "value": 9},
    }
    changed = table.assign(MARKER=table.MARKER - 8 * ((table.K < 10) & (table.AVISITN > 4)))
    one, two = (
        impute(each, {"auxiliary": "MARKER", "on_event": rules}, engine="joint_normal")[0]
        for each in (table, changed)
    )
    pd.testing.assert_frame_equal(one, two)
    assert one[one.MARKER.isna()][["K", "AVISITN"]].to_numpy().tolist() == [[20, 12]]


@pytest.mark.parametrize(
    ("names", "is_certain"),
    [
        (["Q3 2022", "Q4 2022", "Q1 2023"], False),
        (["V1.2", "V1.9", "V1.10"], False),
        (["D-14", "D-7", "D-1"], False),
        (["3 weeks before", "2 weeks before", "1 weeks before"], False),
        (["Q2 2022", "Q3 2022", "Q4 2022"], True),
        (["Cycle 1 Day 8", "Cycle 1 Day 15", "Cycle 2 Day 1"], True),
        (["2022-11", "2022-12", "2023-01"], True),
        (["Day -7", "Day 0.5", "Day 10"], True),
    ],
)
def test_visits_are_put_in_order_only_where_it_is_certain(names, is_certain):
    table = (
        later(adam())
        .iloc[::-1]
        .assign(AVISITN=lambda rows: rows.AVISITN.map(dict(zip([4, 8, 12], names, strict=True))))
    )
    if is_certain:
        sets = impute(table)
        assert account_of(sets.dataset, sets.endpoint).layout.visits == names
    else:
        with pytest.raises(PlanError, match=r"trial\.visits"):
            impute(table)


@pytest.mark.parametrize("engine", ["ante_dependence", "mcmc_monotone", "joint_normal"])
def test_declared_subgroups_keep_their_own_effects(engine):
    table = later(adam(1200))
    table["CHG"] -= 6 * ((table.SEX == "F") & (table.TRTP == "D") & (table.AVISITN == 12))
    analysis = {"model": "ancova", "subgroups": "SEX"}
    sets = impute(table.query("K % 5 > 1 or AVISITN < 12"), engine=engine, analyses={"a": analysis}, m=5)
    fits = imf.analyse(sets, **analysis)
    found = imf.pool(fits).subgroups.query("term == @LAST").set_index("level")
    assert (
        not fits.events and (abs(found.estimate - pd.Series({"F": -9, "M": -3})) < 3 * found.std_error).all()
    )
    if engine == "ante_dependence":
        assert fits.sensitivity(assumptions="jump_to_reference").assumptions.estimate[0] > -5


def test_the_account_is_built_once_for_each_estimand(tmp_path, monkeypatch):
    built, prepared = [], account._prepared
    monkeypatch.setattr(
        account, "_prepared", lambda dataset, plan: built.append(plan) or prepared(dataset, plan)
    )
    analyses = {
        "a": {"model": "ancova", "conditional_mean": True},
        "b": {"model": "cmh", "responder": "CHG < 0"},
    }
    stop = {"stop": {"if": "K < 9", "strategy": "treatment_policy", "assume": "washout"}}
    plan, dataset = loaded(
        tmp_path,
        adam().query("K > 15 or AVISITN < 8"),
        "AVISITN > 0",
        imputation={"engine": "ante_dependence", "m": 2, "seed": 1},
        sensitivity={"assumptions": ["jump_to_reference", "washout"], "deltas": {"D": [0, 9]}},
        estimands={
            "mar": {"analyses": analyses},
            "policy": {"trial": {"on_event": stop}, "analyses": analyses},
        },
        multiplicity={"method": "holm", "hypotheses": {"estimand": "mar", "analysis": "a", "term": LAST}},
    )
    for part in prepare_parts(plan, dataset):
        study = Study(plan).part(part.name, part.plan, part.dataset)
        study.use_sets(part.imputer.sets(part.imputer.draw(range(2))))
        study.run()
    assert len(built) == 2


def test_a_first_plan_runs_on_vital_signs_with_time_points(tmp_path):
    table = adam().query("K >= 5 or AVISITN == 0")
    table = pd.concat(
        [table.assign(ATPT="SUPINE"), table.assign(ATPT="STANDING", BASE=table.BASE - 2, AVAL=table.AVAL - 2)]
    )
    table.to_csv(tmp_path / "advs.csv", index=False)
    starter = adam_plan(
        "advs", imf.read_table(tmp_path / "advs.csv"), {"path": "advs.csv"}, "suite.json", None
    )
    (tmp_path / "advs.yaml").write_text(starter.text.replace("expectations:", "# "))
    plan = load_plan(tmp_path / "advs.yaml")
    (part,) = prepare_parts(plan, load_dataset(plan.data, plan.endpoint))
    assert any("ATPT == 'SUPINE'" in each for each in starter.guesses)
    assert np.allclose(part.dataset.frame.groupby("K").BASE.first(), adam().groupby("K").BASE.first())
