"""A workspace with every kind of ending, long names and a changed plan, from real runs."""

import shutil
from types import SimpleNamespace

import yaml

import imputeflow as imf
from imputeflow.record.runs.failures import record_failure
from imputeflow.record.store.ledger import Ledger
from imputeflow.record.store.rhythm import note_look
from imputeflow.record.store.workspace import Workspace
from tests.flows.support import ROOT, backdated, cli, runs_of, table, write_plan, write_table

ADAM = ROOT / "configs/data/adam"
MARKUP = "<img src=x onerror=alert(1)> & co"
COLUMN = '<b>"dose"</b>'
LONG = "A_phase_3_randomised_double_blind_placebo_controlled_study_of_two_doses_" * 2
LONG_CUT = "interim_extract_for_the_data_monitoring_committee_2027_03_01_final_v2.xpt"
CELLS = ("1.23456", "987.654", "SIM01-")


def run(plan, *options, status=0):
    done = cli("run", plan, *options)
    assert done.status == status, done.err
    return runs_of(Workspace.at().home)[-1]["run_id"]


def trial_plan(folder, cut, file, parameter="SYMTOT", population="ITTFL == 'Y'", rescued=(2, 3)):
    folder.mkdir(exist_ok=True)
    backdated(shutil.copy(ADAM / cut / "adeff.xpt", folder / file))
    backdated(shutil.copy(ADAM / cut / "adsl.xpt", folder / "adsl.xpt"))
    events = [{"USUBJID": f"SIM01-{number:03}", "visit": 8, "strategy": "JR"} for number in rescued]
    plan = {
        "name": "trial",
        "data": {"path": file, "where": f"PARAMCD == '{parameter}' and missing(DTYPE) and AVISITN > 0"},
        "trial": {"subjects": {"path": "adsl.xpt", "where": population}, "subject": "USUBJID"}
        | {"visit": "AVISITN", "outcome": "CHG", "outcome_is": "change", "arm": "TRT01P"}
        | {"reference": "Placebo", "covariates": ["BASE"], "baseline": "BASE", "intercurrent_events": events},
        "imputation": {"engine": "ante_dependence", "m": 4, "seed": 1},
        "analyses": {"primary": {"model": "ancova"}},
        "gates": {"lost_subjects": 0, "changed_values": {"max": 0, "action": "warn"}}
        | {"fmi": {"max": 0.01, "action": "warn"}},
    }
    (folder / "plan.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
    return folder / "plan.yaml"


def sign(run_id, key, name, meaning):
    assert cli("approve", run_id, "--key", key, "--name", name, "--meaning", meaning).status == 0


def with_every_ending(folder):
    """In the default workspace."""
    made, key = SimpleNamespace(), folder / "key"
    assert cli("keygen", key).status == 0

    plan = trial_plan(folder / "trial", "cut1", "week1.xpt")
    assert cli("lock", plan).status == 0
    made.first = run(plan, "--reason", "the first interim")
    sign(made.first, key, "Statistician", "reviewed")
    made.second = run(trial_plan(plan.parent, "cut2", LONG_CUT))
    made.stopped = run(trial_plan(plan.parent, "cut1", "week3.xpt"), status=3)
    changed = trial_plan(plan.parent, "cut2", "week4.xpt", "SYMSLP", "ITTFL == 'Y' and SEX == 'F'", ())
    changed.write_text(changed.read_text().replace("lost_subjects: 0", "lost_subjects: 500"))
    made.deviating = run(changed, "--reason", "asked for by the sponsor")
    sign(made.deviating, key, "Study lead", "rejected, do not use")

    sections = {
        "data": {"columns": {COLUMN: {"max": 50}}},
        "analyses": {"primary": {"formula": f"y ~ `{COLUMN}`"}},
    }
    plan = write_plan(folder / "markup", name=MARKUP, **sections)
    for rows, top in ((60, 1.23456), (80, 1.23456), (80, 1.23456), (90, 987.654)):
        frame = table(rows).rename(columns={"x": COLUMN})
        frame.loc[2, COLUMN] = top
        write_table(frame, plan.parent / "table.csv")
        made.invalid = run(plan, status=3 if top > 50 else 0)

    frame = table(400).fillna({"w": 0, "site": "south"})
    (folder / "clean").mkdir()
    write_table(frame, folder / "clean/table.csv")
    plan = write_plan(folder / "clean", name="clean", imputation={"m": "auto", "iterations": 10})
    assert cli("lock", plan).status == 0
    made.clean = run(plan)
    sign(made.clean, key, "Study lead", "approved")

    made.damaged = run(write_plan(folder / "damaged", name="damaged"))
    imf.load_run(made.damaged).report.write_text("edited")

    workspace = Workspace.at()
    made.failed = record_failure(workspace, LONG, "There is no file that matches the pattern. " * 12, None)
    Ledger(workspace).append("started", "killed", run_id="0" * 32, cut="week9.csv", reason=None)
    Ledger(workspace).append("interrupted", "killed", run_id="0" * 32, problem="The run was stopped.")
    for name in ("awaited", "overdue"):
        assert cli("lock", write_plan(folder / name, name=name)).status == 0
    note_look(
        workspace, "overdue", [{"cron": "0 6 * * 1", "timezone": "Europe/Oslo"}], "2020-07-01T00:00:00Z"
    )
    return made
