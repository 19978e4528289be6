"""A trial from its ADaM files: the population, events from rules, and rows that are no observations."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.read import load_dataset
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.load import load_plan
from imputeflow.plan.schema import Plan
from imputeflow.study.parts import prepare_parts
from imputeflow.tasks.step import without_cell_values
from imputeflow.trial.visits.engines.ante_dependence import TrialAnteDependence
from imputeflow.trial.visits.table.account import account_of
from tests.flows.support import ROOT, cli

CUT = ROOT / "configs/data/adam/cut1"
ROWS = "PARAMCD == 'SYMTOT' and DTYPE == '' and AVISITN > 0"
KEYS = {"subject": "USUBJID", "visit": "AVISITN", "outcome": "CHG", "arm": "TRT01P", "reference": "Placebo"}
KEYS |= {"covariates": ["BASE"]}
JUMP = {"if": "DCSREAS == 'Adverse Event'", "after": "ADT > TRTEDT + 3"}
JUMP |= {"strategy": "treatment_policy", "assume": "jump_to_reference"}
ADSL, ADEFF = (imf.read_table(CUT / name) for name in ("adsl.xpt", "adeff.xpt"))


def completed(where=ROWS, path=CUT / "adeff.xpt", subjects=CUT / "adsl.xpt", **trial):
    plan = Plan(data={"path": str(path), "where": where}, trial=KEYS | {"subjects": subjects} | trial)
    return account_of(load_dataset(plan.data, plan.endpoint), plan.endpoint)


def events_of(table):
    return {each.code: each for each in (*table.dataset.events, *table.events)}


def saved(frame, path):
    frame.to_parquet(path)
    return path


def test_the_cdisc_pilot_gives_the_answers_of_nlme_and_emmeans(reference_file, monkeypatch):
    """Conditional means at the ML fit of gls(CHG ~ visit * (TRTP + BASE) + SITEGR1), in the ANCOVA at week 24."""
    # The estimate is the first fit. The jackknife's other 234 give only the standard error, which is not compared.
    each_fit = TrialAnteDependence.conditional_means
    monkeypatch.setattr(TrialAnteDependence, "conditional_means", lambda engine: islice(each_fit(engine), 3))
    rows = "PARAMCD == 'ACTOT' and ANL01FL == 'Y' and DTYPE == '' and AVISITN > 0"
    table = imf.read_table(reference_file("adqsadas.xpt"), where=rows)
    subjects = {"path": reference_file("adsl.xpt"), "where": "EFFFL == 'Y'"}
    trial = KEYS | {"constant_covariates": ["SITEGR1"], "subjects": subjects}
    for rules, high, low in (({}, -0.844057, None), ({"on_event": {"ae": JUMP}}, -0.580764, -0.533725)):
        sets = imf.impute(table, trial=trial | rules, engine="ante_dependence", m=2, seed=1)
        means = imf.analyse(sets, model="ancova").conditional_mean.estimate
        assert means["Xanomeline High Dose - Placebo @ 24"] == pytest.approx(high, abs=1e-5)
        assert low is None or means["Xanomeline Low Dose - Placebo @ 24"] == pytest.approx(low, abs=1e-5)
    assert (len(sets[0]), sets.fills("CHG").shape[1]) == (702, 702 - 539)
    whole = completed(rows, reference_file("adqsadas.xpt"), subjects | {"where": "ITTFL == 'Y'"})
    assert len(whole.layout.subjects) == 254 and whole.dataset.frame.BASE.notna().all()


def test_a_subject_with_no_outcome_is_analysed_with_the_baseline_of_that_parameter():
    table, score = completed(), ADEFF[ADEFF.PARAMCD == "SYMTOT"]
    seen = score[score.DTYPE.isna() & (score.AVISITN > 0)]
    assert sorted(table.layout.subjects) == ADSL.USUBJID.tolist()
    assert events_of(table)["subjects_without_outcomes"].count == len(ADSL) - seen.USUBJID.nunique() > 0
    frame = table.dataset.frame
    assert frame.CHG.count() == len(seen) and len(frame) == 3 * len(ADSL)
    assert frame.groupby("USUBJID").BASE.first().equals(score.groupby("USUBJID").BASE.first())
    assert ("Week " + frame.AVISITN.astype(int).astype(str) == frame.AVISIT).all()
    assert not [each for each in events_of(table).values() if each.needs_action and "change" not in each.code]


def test_a_baseline_that_other_rows_leave_in_doubt_is_imputed_instead(tmp_path):
    unnamed = saved(
        ADEFF.assign(PICK=np.where(ADEFF.PARAMCD == "SYMTOT", ADEFF.ASEQ, -1)), tmp_path / "a.parquet"
    )
    table = completed("PICK > 0 and missing(DTYPE) and AVISITN > 0", unnamed)
    lacking = table.dataset.frame.groupby("USUBJID").BASE.count().eq(0).sum()
    assert lacking == events_of(table)["subjects_without_outcomes"].count


def test_where_both_tables_have_a_column_the_run_says_which_is_used(tmp_path):
    other = saved(ADEFF.assign(TRT01P="Placebo"), tmp_path / "adeff.parquet")
    table = completed(path=other, subjects=saved(ADSL.assign(ADT=ADSL.TRTSDT)[1:], tmp_path / "adsl.parquet"))
    events = events_of(table)
    assert len(table.layout.arms) == 3 and events["tables_disagree"].needs_action
    assert table.dataset.frame.groupby("USUBJID").ADT.nunique().max() == 3
    assert any("ADT. That of data.path is used" in each.message for each in table.dataset.events)
    assert (events["subjects_unlisted"].count, events["subjects_unlisted"].needs_action) == (1, True)


def test_a_population_chosen_in_the_wrong_place_is_a_finding():
    assert (
        events_of(completed(f"{ROWS} and SEX == 'F'"))["population_not_narrowed"].count
        == (ADSL.SEX == "M").sum()
    )
    women = completed(subjects={"path": CUT / "adsl.xpt", "where": "SEX == 'F'"})
    assert len(women.layout.subjects) == (ADSL.SEX == "F").sum()


def test_a_rule_finds_the_events_that_a_join_in_pandas_finds():
    rows = ADEFF[(ADEFF.PARAMCD == "SYMTOT") & ADEFF.DTYPE.isna()].merge(ADSL, on="USUBJID")
    rows = rows[rows.DCSREAS == "Adverse Event"]
    for after, kept in (
        (JUMP["after"], rows.TRTEDT + pd.Timedelta(days=3) >= rows.ADT),
        (None, rows.AVISITN >= 0),
    ):
        onset = rows[kept].groupby("USUBJID").AVISITN.max() + 4
        table = completed(on_event={"ae": JUMP | {"after": after}})
        layout = table.layout
        found = {
            layout.subjects[e.subject]: layout.visit_values[e.visit] for e in table.intercurrent.occurrences
        }
        assert found == onset[onset <= 12].to_dict() and len(found) > 10


def test_a_rule_keeps_its_visits_after_outcomes_are_set_aside():
    """On its own result the rule would otherwise see other last visits."""
    death = {"if": "DCSREAS != ''", "after": "ADT - TRTSDT > 30", "strategy": "hypothetical"}
    first = completed(on_event={"early": death, "ae": JUMP | {"after": None}})
    again = account_of(first.dataset, first.layout.plan)
    assert first.blanked.any() and again.intercurrent.occurrences == first.intercurrent.occurrences


def test_an_estimand_inherits_the_rule_and_the_table_of_subjects():
    own = {"on_event": {"ae": {"strategy": "hypothetical"}}, "subjects": {"where": "SEX == 'F'"}}
    listed = [{"USUBJID": each, "visit": 12, "event": "rescue"} for each in ADSL.USUBJID[:9]]
    rules = {"ae": JUMP, "rescue": {"strategy": "hypothetical"}}
    plan = Plan(
        data={"path": str(CUT / "adeff.xpt"), "where": ROWS},
        trial=KEYS | {"subjects": CUT / "adsl.xpt", "on_event": rules, "intercurrent_events": listed},
        imputation={"engine": "ante_dependence", "seed": 1},
        estimands={"women": {"trial": own, "analyses": {"a": {"model": "ancova"}}}},
    )
    [part] = prepare_parts(plan, load_dataset(plan.data, plan.endpoint))
    found = account_of(part.dataset, part.plan.endpoint).intercurrent.occurrences
    assert {each.strategy for each in found} == {"hypothetical"}
    assert sum(each.kind == "rescue" for each in found) == (ADSL.SEX[:9] == "F").sum()
    assert any(each.kind == "ae" for each in found)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"on_event": {"ae": JUMP | {"if": "DCSREAS == 'Adverse event'"}}}, "Did you mean 'Adverse Event'"),
        ({"on_event": {"ae": JUMP | {"if": "DCREAS == ''"}}}, "Did you mean 'DCSREAS'"),
        ({"on_event": {"ae": JUMP | {"if": "CHG > 0"}}}, "'CHG' changes between visits"),
        ({"on_event": {"ae": JUMP | {"after": "ADT + TRTEDT > 3"}}}, "a date plus or minus days"),
        ({"on_event": {"ae": JUMP | {"after": "ADT - TRTEDT"}}}, "is not a condition"),
        ({"on_event": {"ae": JUMP | {"after": "log(CHG) > 0"}}}, r"cannot be timed.*Subjects: SIM01-"),
        ({"on_event": {"ae": JUMP, "death": {"strategy": "hypothetical"}}}, "who had the event 'death'"),
        ({"subjects": {"path": CUT / "adsl.xpt", "where": "ITTFL == 'y'"}}, "Did you mean 'Y'"),
        ({"subjects": CUT / "adeff.xpt"}, "one row for each subject"),
        ({"where": "PARAMCD == 'SYMTOT' and missing(DTYPE)"}, "first visit is the baseline.*AVISITN != 0"),
        ({"where": "PARAMCD == 'SYMTOT'", "outcome": "AVAL"}, "'AVAL' equals 'BASE'"),
        ({"where": "PARAMCD == 'SYMTOT' and DTYPE != 'LOCF'"}, r"only missing\(DTYPE\) is true"),
        (
            {"where": "AVISITN > 0"},
            "as in PARAMCD == .*See subject SIM01-001, visit 4; subject SIM01-002, visit 4",
        ),
    ],
)
def test_a_slip_is_refused_with_its_remedy(keys, says):
    with pytest.raises(imf.ImputeflowError, match=says):
        completed(**keys)


def test_a_log_gets_the_message_without_the_subjects():
    with pytest.raises(DataError, match="rows cannot be used") as caught, without_cell_values():
        completed("AVISITN > 0")
    assert "SIM01" not in str(caught.value)


def test_carried_forward_rows_are_refused_unless_the_plan_takes_them_as_observed():
    with pytest.raises(imf.ImputeflowError, match=r'add "missing\(DTYPE\)" to data.where'):
        completed("PARAMCD == 'SYMTOT' and AVISITN > 0")
    events = events_of(completed("PARAMCD == 'SYMTOT' and AVISITN > 0", derived_rows="observed"))
    assert events["derived_rows_as_observed"].count == (ADEFF.DTYPE == "LOCF").sum()
    assert events["derived_rows_as_observed"].needs_action and events["no_outcome_missing"].needs_action


def test_completed_tables_cannot_time_an_event():
    trial = KEYS | {"subjects": CUT / "adsl.xpt", "on_event": {"ae": JUMP}}
    table = imf.read_table(CUT / "adeff.xpt", where=ROWS)
    sets = imf.impute(table, trial=trial, engine="ante_dependence", m=2, seed=1)
    with pytest.raises(PlanError, match="Pass the sets from `impute`"):
        imf.analyse(list(sets), model="ancova", trial=trial)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("end - start", [60, np.nan]),
        ("end > start + 59.5", [1, np.nan]),
        ("1 + start == '2024-01-02'", [1, 0]),
        ("end - 60 == start", [1, np.nan]),
        ("start - '2023-12-31'", [1, -1]),
        ("kind == ''", [0, 1]),
        ("kind != ''", [1, 0]),
        ("kind in ['', 'AVERAGE']", [0, 1]),
        ("empty == ''", [1, 1]),
    ],
)
def test_dates_count_in_days_and_blank_text_is_missing(text, expected):
    dates = {
        "start": pd.to_datetime(["2024-01-01", "2023-12-30"]),
        "end": pd.to_datetime(["2024-03-01", None]),
    }
    frame = pd.DataFrame(dates | {"kind": ["LOCF", None], "empty": np.nan})
    np.testing.assert_array_equal(parse_expression(text).evaluate(frame), expected)


def test_init_writes_a_trial_plan_that_holds_the_population(tmp_path):
    done = cli("init", CUT / "adeff.xpt", "--out", tmp_path)
    assert done.status == 0 and "The endpoint is SYMTOT" in done.out and "does not run" not in done.out
    plan = load_plan(tmp_path / "adeff.yaml")
    assert plan.data.where == "PARAMCD == 'SYMTOT' and missing(DTYPE) and AVISITN > 0"
    assert load_dataset(plan.data, plan.endpoint).frame.USUBJID.nunique() == len(ADSL)
    cli("init", CUT / "adeff.xpt", "--out", tmp_path, "--force", "--where", "PARAMCD == 'SYMSLP'")
    assert load_plan(tmp_path / "adeff.yaml").data.where == "PARAMCD == 'SYMSLP' and AVISITN > 0"
    rows = (ADEFF.PARAMCD == "SYMSLP").sum()
    assert f"{rows:,} rows" in cli("inspect", CUT / "adeff.xpt", "--where", "PARAMCD == 'SYMSLP'").out
