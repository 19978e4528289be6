"""A marker stands in every cell of many bad cuts, and is then looked for wherever cells must not go."""

import json
import logging
import re
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from prefect import flow

import imputeflow as imf
from imputeflow import tasks
from imputeflow.errors import PlanError
from imputeflow.flows import load_plan, run_plan
from imputeflow.record.runs import sources
from tests.flows.support import (
    PREFECT_WORKSPACE,
    backdated,
    cli,
    migrate_from_template,
    on_shared_prefect,
    prefect_get,
    runs_of,
    table,
    wait_until,
    write_plan,
)

# Words carry the first, and numbers the second.
# A hash may hold those digits too, but not by themselves.
LEAK = re.compile(r"qzx\w*|(?<![\w.-])73737\d{0,2}(?![\w-])")
TRIAL = {"subject": "subject", "visit": "visit", "outcome": "y", "arm": "arm", "reference": "Placebo"}


def marked():
    rng, subjects = np.random.default_rng(1), np.repeat(np.arange(24), 2)
    frame = pd.DataFrame({"subject": [f"qzx{each}" for each in subjects]})
    frame["visit"] = np.tile([737371, 737372], 24)
    frame["arm"] = np.where(subjects % 2, "qzxDrug", "Placebo")
    frame["x"] = 7373700 + subjects
    frame["y"] = (7373700 + 99 * rng.random(48)).round(2)
    frame["id"] = [f"qzxRow{row}" for row in range(48)]
    frame["site"] = [None if each == 5 else f"qzxSite{each % 3}" for each in subjects]
    frame.loc[5::6, "y"] = np.nan
    return frame


def with_cell(column, value, row=3):
    frame = marked().astype(object)
    frame.loc[row, column] = value
    return frame.to_csv(index=False)


COHORT_CUTS = {
    "no header": marked()
    .replace({"Placebo": "qzx"})
    .map(lambda cell: f"qzx{cell}", "ignore")
    .to_csv(index=False, header=False),
    "no header, with numbers": marked().to_csv(index=False, header=False),
    "transposed": marked().set_index("id").T.to_csv(),
    "ragged": marked().to_csv(index=False) + "qzx,1,2,3,4,5,6,7,qzx\n",
    "an open quote": marked().to_csv(index=False) + '"qzx,1\n',
    "a word among numbers": with_cell("x", "qzxWord"),
    "a limit of detection": with_cell("y", "<73737"),
    "a repeated key": with_cell("id", "qzxRow0"),
    "JSON": json.dumps([{"qzxKey": {"qzx": [1]}}]),
}
TRIAL_CUTS = {
    "a repeated visit": with_cell("visit", 737371),
    "two arms for a subject": with_cell("arm", "qzxOther"),
    "no reference arm": marked().replace({"Placebo": "qzxControl"}).to_csv(index=False),
    "a visit in words": with_cell("visit", "qzxUnscheduled"),
    "an arm with no outcome": marked().assign(y=lambda t: t.y.where(t.arm == "Placebo")).to_csv(index=False),
}


def test_no_cell_of_a_bad_cut_reaches_a_store_a_log_or_a_person(study, mlflow, notifications, caplog, capfd):
    common = {"notify": notifications.section}
    trial = {"trial": TRIAL, "analyses": {"primary": {"model": "ancova"}}, "imputation": {"iterations": 4}}
    bare = {"data": {"id": None}, "analyses": None, "gates": {"missing_share": 0}}
    plans = [
        (
            write_plan(
                study.folder, "a.yaml", name="a", analyses={"primary": {"formula": "y ~ x"}}, **common
            ),
            COHORT_CUTS,
        ),
        (write_plan(study.folder, "b.yaml", name="b", **trial, **common), TRIAL_CUTS),
        (
            write_plan(study.folder, "c.yaml", name="c", **bare, **common),
            {"no header": COHORT_CUTS["no header"]},
        ),
    ]
    with on_shared_prefect():
        for plan, cuts in plans:
            for fault, text in cuts.items():
                Path("table.csv").write_text(text)
                backdated(Path("table.csv"))
                assert run_plan(str(plan), return_state=True).is_failed(), fault
    runs = runs_of(study.home)[1:]
    assert len(runs) == len(notifications.received) == len(COHORT_CUTS) + len(TRIAL_CUTS) + 1
    details = [path.read_text() for path in study.home.glob("artifacts/*/artifacts/error.txt")]
    assert any(map(LEAK.search, details)), "no message quotes a cell, so nothing is tested"
    assert "lacks a column" in runs[0]["problem"]
    assert cli("dashboard", "--out", "site").status == 0 and cli("verify").status == 0

    last_flow = imf.load_run().manifest["prefect_run_id"]
    logs = {"flow_run_id": {"any_": [last_flow]}}
    wait_until(lambda: "Finished" in json.dumps(prefect_get("logs", logs=logs)), 30)
    wait_until(lambda: runs[-1]["run_id"] in json.dumps(prefect_get("events")), 30)
    files = [
        *PREFECT_WORKSPACE.home.glob("prefect/prefect.db*"),
        *PREFECT_WORKSPACE.home.glob("logs/*"),
        *Path("site").rglob("*.html"),
        study.home / "ledger.jsonl",
    ]
    tracked = mlflow.search_runs([each.experiment_id for each in mlflow.search_experiments()])
    places = {path.name: path.read_bytes().decode("latin-1") for path in files} | {
        "MLflow": str([(list(run.data.metrics), run.data.params, run.data.tags) for run in tracked]),
        "notifications": str(notifications.received),
        "the log": caplog.text + "".join(capfd.readouterr()),
    }
    found = {name: hit[0] for name, text in places.items() if (hit := LEAK.search(text))}
    assert found == {}


def test_a_deployed_run_logs_nothing_that_a_library_says(study, monkeypatch, caplog, recwarn):
    read = sources.load_dataset

    def talkative(*arguments):
        warnings.warn("The cell qzx is odd", stacklevel=1)
        logging.getLogger("a_library").error("The cell qzx is odd")
        return read(*arguments)

    monkeypatch.setattr(sources, "load_dataset", talkative)
    with on_shared_prefect():
        run_plan(str(study.plan), force=True)
    assert "Finished" in caplog.text and "qzx" not in caplog.text + str(
        [str(each.message) for each in recwarn]
    )


def test_a_plan_that_names_no_column_takes_no_row_for_a_header(study):
    plan = write_plan(study.folder, data={"id": None}, analyses=None)
    Path("table.csv").write_text(COHORT_CUTS["no header"])
    backdated(Path("table.csv"))
    done = cli("run", plan)
    assert done.status == 3 and "no column of the last accepted cut" in done.err


@pytest.mark.parametrize("first", ["qzxAnn,qzxOslo", "qzxAnn,qzxOslo,NA", "qzxAnn,qzxOslo,2020-01-31"])
def test_nor_does_its_first_cut(study, first):
    third = {"NA": ",{}.5", "31": ",2020-02-1{}"}.get(first[-2:], "")
    rows = [f"qzxName{row},{['qzxRome', 'qzxBern', ''][row % 3]}{third.format(row)}" for row in range(9)]
    Path("table.csv").write_text("\n".join([first, *rows]))
    backdated(Path("table.csv"))
    done = cli("run", write_plan(study.folder, name="bare", data={"id": None}, analyses=None))
    assert done.status == 3 and "data.header_row" in done.err
    assert not LEAK.search(json.dumps(imf.load_run().results) + done.err)
    answered = write_plan(study.folder, name="bare", data={"id": None, "header_row": 1}, analyses=None)
    assert cli("run", answered).status == 0


def test_the_terminal_gets_the_whole_message_and_the_callers_flow_does_not(study):
    Path("table.csv").write_text(COHORT_CUTS["no header"])
    backdated(Path("table.csv"))
    with pytest.raises(PlanError, match="Choose from: qzx"):
        imf.run(study.plan)

    @flow
    def own(step):
        return imf.run(study.plan) if step == "run" else tasks.read_data(load_plan(study.plan))

    for step in ("run", "task"):
        with on_shared_prefect(), pytest.raises(PlanError) as caught:
            own(step)
        assert (
            "qzx" not in "".join(traceback.format_exception(caught.value)) and "qzx" in caught.value.details
        )


def test_our_own_fits_are_not_autologged(tmp_path):
    table().to_csv(tmp_path / "t.csv", index=False)
    program = """
import imputeflow as imf, mlflow, numpy as np, statsmodels.api as sm
mlflow.set_tracking_uri("sqlite:///mlflow.db")
mlflow.statsmodels.autolog(log_models=False), mlflow.sklearn.autolog(log_models=False)
with mlflow.start_run() as run:
    sets = imf.impute(imf.read_table("t.csv"), id="id", m=2, seed=1, iterations=1, methods={"w": "cart"})
    imf.analyse(sets, "y ~ x", model="quantile"), imf.analyse(sets, "y ~ x", model="gee", cluster="id")
    assert not any(mlflow.get_run(run.info.run_id).data.to_dictionary()[key] for key in ("metrics", "params"))
    sm.OLS(np.arange(5.0) ** 2, np.arange(5.0)).fit()
    assert "aic" in mlflow.get_run(run.info.run_id).data.metrics
"""
    migrate_from_template(tmp_path / "mlflow.db")
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
