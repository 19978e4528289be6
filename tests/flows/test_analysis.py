import json
from pathlib import Path

import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import ExpectationsError
from tests.flows.support import (
    PREFECT_WORKSPACE,
    ROOT,
    cli,
    cli_json,
    fills_of,
    on_shared_prefect,
    prefect_get,
    runs_of,
    table,
    tasks_of,
    wait_until,
    write_plan,
    write_table,
)


def test_the_flow_gives_the_numbers_of_the_python_api(study):
    sets = imf.impute(imf.read_table("table.csv"), id="id", m=3, seed=7, iterations=4)
    fits = imf.analyse(sets, "y ~ x + w", model="linear")
    pooled, run = imf.pool(fits).table, imf.load_run()
    for recorded, direct in zip(run.sets, fits.sets, strict=True):
        pd.testing.assert_frame_equal(recorded, direct, check_exact=True)
    for term, figures in run.results["analyses"]["primary"]["terms"].items():
        assert (figures["estimate"], figures["df"]) == tuple(pooled.loc[term, ["estimate", "df"]])


def test_mlflow_has_a_parent_run_and_a_child_for_each_set(study, mlflow):
    run, parent = imf.load_run(), mlflow.get_run(study.run_id)
    assert parent.info.status == "FINISHED"
    assert (parent.data.params["seed"], parent.data.params["m"]) == ("7", "3")
    assert parent.data.tags["table_sha256"] == run.results["data"]["table_sha256"]
    assert (
        parent.data.metrics["primary/x/estimate"]
        == run.results["analyses"]["primary"]["terms"]["x"]["estimate"]
    )
    assert parent.inputs.dataset_inputs[0].dataset.digest == run.results["data"]["file_sha256"][:32]
    names = {each.path for each in mlflow.list_artifacts(study.run_id)}
    assert names >= {"plan.json", "results.json", "report.html", "manifest.json"}
    children = mlflow.search_runs([parent.info.experiment_id], f"tags.mlflow.parentRunId = '{study.run_id}'")
    assert sorted(child.data.params["set"] for child in children) == ["1", "2", "3"]
    estimates = [child.data.metrics["primary/x/estimate"] for child in children]
    assert sum(estimates) / 3 == pytest.approx(parent.data.metrics["primary/x/estimate"], rel=1e-12)
    for child in children:
        names = {each.path for each in mlflow.list_artifacts(child.info.run_id)}
        assert names == {"set.parquet", "diagnostics.json", "fits.json"}


def test_prefect_shows_readable_tasks_and_artifacts_that_name_the_mlflow_run(study):
    flow_run = imf.load_run().manifest["prefect_run_id"]
    names = {task["name"] for task in tasks_of(flow_run)}
    assert names >= {
        "Read the table",
        "Validate the table",
        "Impute sets 1 to 3",
        "Pool: primary",
        "Seal the record",
    }
    retried = {task["name"] for task in tasks_of(flow_run) if task["empirical_policy"]["retries"]}
    assert "Record sets 1 to 3" in retried and not retried & {"Impute sets 1 to 3", "Pool: primary"}
    artifacts = prefect_get("artifacts", artifacts={"flow_run_id": {"any_": [flow_run]}})
    assert {each["type"] for each in artifacts} == {"progress", "table", "markdown"}
    assert all(study.run_id in json.dumps(each) for each in artifacts)


def test_an_unchanged_plan_is_skipped_without_prefect(study, monkeypatch):
    monkeypatch.delenv("PREFECT_API_URL")
    Path("table.csv").rename("renamed.csv")
    again = imf.run(write_plan(study.folder, data={"path": "renamed.csv"}), out="out")
    assert (again.run_id, again.skipped) == (study.run_id, True)
    assert len(runs_of(study.home)) == 1 and not (study.home / "prefect").exists()
    assert json.loads(Path("out/results.json").read_text()) == again.results
    pd.testing.assert_frame_equal(pd.read_parquet("out/sets/set-003.parquet"), again.sets[2])


def test_force_or_a_damaged_record_runs_again_and_gets_the_same_sets(study):
    first, forced = imf.load_run(), imf.run(study.plan, force=True, workers=2)
    assert forced.run_id != first.run_id and forced.results["sets_reused_from"] is None
    assert fills_of(forced) == fills_of(first)
    forced.report.write_text("edited")
    assert not imf.run(study.plan).skipped
    assert (
        len(list((study.home / "artifacts" / "data").iterdir())) == 2
    )  # The file and its parsed table, once.


def test_sets_are_reused_when_only_the_analyses_or_m_change(study):
    plan = write_plan(study.folder, analyses={"other": {"formula": "w ~ x"}}, imputation={"m": 5})
    reusing, fresh = imf.run(plan), imf.run(plan, force=True)
    assert reusing.results["sets_reused_from"] == reusing.manifest["sets_reused_from"] == study.run_id
    assert study.run_id in reusing.report.read_text()
    assert fills_of(reusing) == fills_of(fresh) and reusing.results["analyses"] == fresh.results["analyses"]


def test_sets_are_not_reused_when_an_analysis_changes_the_imputation_model(study):
    frame = table().assign(time=lambda t: t["id"] % 17 + 1.5, died=lambda t: t["id"] % 2)
    write_table(frame, Path("table.csv"))
    linear = imf.run(study.plan)
    cox = imf.run(
        write_plan(study.folder, analyses={"other": {"model": "cox", "formula": "Surv(time, died) ~ w"}})
    )
    assert cox.results["sets_reused_from"] is None and fills_of(cox) != fills_of(linear)


def test_m_auto_adds_sets_until_the_monte_carlo_error_is_small(study):
    settings = {"m": "auto", "mc_error_target": 0.07}
    run = imf.run(write_plan(study.folder, imputation=settings))
    assert run.results["m"] == len(run.sets) > 20
    assert all(
        t["mc_error"] <= 0.07 * t["std_error"] for t in run.results["analyses"]["primary"]["terms"].values()
    )
    assert cli("reproduce", "latest").status == 0
    capped = imf.run(write_plan(study.folder, imputation=settings | {"max_m": 4}))
    assert capped.results["m"] == 4 and "max_m_reached" in {
        event["code"] for event in capped.results["events"]
    }


def test_sensitivity_is_a_subflow_on_the_same_sets(study):
    plan = write_plan(
        study.folder,
        data={"path": str(ROOT / "configs/data/zhang_pmdd.csv"), "id": "obs"},
        trial={
            "subject": "subject",
            "outcome": ["cycle1", "cycle2", "cycle3"],
            "arm": "trt",
            "reference": "P",
        },
        analyses={"primary": {"model": "ancova", "formula": None}},
        sensitivity={"deltas": {"T": [0, 20]}},
    )
    run = imf.run(plan)
    assert "Delta +20 in T" in cli("run", plan).out
    at_zero = next(point for point in run.results["sensitivity"]["grid"] if not any(point["deltas"].values()))
    pooled = run.results["analyses"]["primary"]["terms"][at_zero["term"]]
    assert at_zero["estimate"] == pytest.approx(pooled["estimate"], rel=1e-10)
    (subflow,) = prefect_get(
        "flow_runs", flow_runs={"parent_flow_run_id": {"any_": [run.manifest["prefect_run_id"]]}}
    )
    assert [task["state_type"] for task in tasks_of(subflow["id"])] == ["COMPLETED"]
    assert cli("reproduce", "latest").status == 0


def test_data_that_fail_their_expectations_are_rejected_and_recorded(study, mlflow):
    frame = table().assign(x=lambda t: t["x"].abs() + 1)
    frame.loc[[4, 9], "x"] = -3
    write_table(frame, Path("table.csv"))
    plan = write_plan(
        study.folder, data={"columns": {"x": {"min": 0}}}, analyses={"primary": {"formula": "y ~ log(x)"}}
    )
    done = cli("run", plan)
    assert done.status == 3
    assert "'x'" in done.err and "expect_column_values_to_be_between" in done.err and "rows 5, 10" in done.err
    run = imf.load_run()
    assert run.status == "rejected" and run.results["validation"]["failures"][0]["rows"] == [5, 10]
    assert mlflow.get_run(run.run_id).info.status == "FAILED"
    assert cli("verify").status == 0 and cli("reproduce", "latest").status == 2


def test_gates_warn_or_stop_a_cut_and_tell_prefect_and_people(study, notifications):
    received = notifications.received
    gates = {"lost_subjects": 0, "changed_values": {"max": 0, "action": "warn"}, "estimate_shift": 3}
    plan = write_plan(
        study.folder, gates=gates, notify={"blocks": ["custom-webhook/absent", "custom-webhook/team"]}
    )

    edited = table(70)
    edited.loc[0, "x"] += 0.5
    write_table(edited, Path("table.csv"))
    done = cli("run", plan, "--json")
    results = json.loads(done.out)
    assert [gate["status"] for gate in results["gates"]] == ["passed", "warned", "passed"]
    assert "gate_changed_values" in {event["code"] for event in results["events"]}
    assert "finished with warnings" in received[0] and "custom-webhook/absent" in done.err

    write_table(edited.iloc[2:], Path("table.csv"))
    with pytest.raises(ExpectationsError, match="2 subject"):
        imf.run(plan)
    assert "rejected" in received[1] and "lost_subjects" in received[1]

    write_table(edited.assign(y=edited["y"] + 10), Path("table.csv"))
    assert cli("run", plan).status == 3
    rejected = imf.load_run()
    assert rejected.results["gates"][-1]["baseline"] == results["run_id"]
    page = rejected.report.read_text()
    assert "rejected at a gate" in page and "estimate_shift failed" in page and "nothing wrong" not in page

    def gate_events():
        events = prefect_get("events", filter={"event": {"prefix": ["imputeflow.gate"]}})["events"]
        return {(event["event"], event["resource"]["imputeflow.gate"]) for event in events}

    failed = {("imputeflow.gate.failed", name) for name in ("lost_subjects", "estimate_shift")}
    wait_until(lambda: gate_events() >= {("imputeflow.gate.warned", "changed_values"), *failed}, 30)


def test_no_cell_value_reaches_prefect_the_logs_or_mlflows_params_and_tags(
    study, mlflow, monkeypatch, caplog
):
    markers = ["Zebulon", "Quokka", "987654.321", "Xanadu"]
    frame = table().assign(note=[f"Zebulon {i}" for i in range(60)]).replace({"north": "Quokka"})
    frame.loc[3, "x"] = 987654.321
    write_table(frame, Path("table.csv"))
    sections = {
        "data": {"columns": {"site": {"levels": ["south", "Quokka"]}}, "where": "note != 'Zebulon 9'"},
        "analyses": {"primary": {"formula": "y ~ x + site"}},
        "gates": {"fmi": {"max": 0, "action": "warn"}, "new_levels": {"max": 0, "action": "warn"}},
    }
    plan = write_plan(study.folder, **sections)
    good = cli("run", plan, "--json")
    assert good.status == 0 and "site[T.Quokka]" in good.out

    def careless_library(*_):
        raise ValueError(f"could not convert {frame.loc[0, 'note']!r}")

    with monkeypatch.context() as patched:
        patched.setattr("imputeflow.study.analyses.fit_analysis", careless_library)
        failed = cli("run", plan, "--force")
    assert failed.status == 1 and runs_of(study.home)[-1]["status"] == "failed"
    failed_id = runs_of(study.home)[-1]["run_id"]
    assert mlflow.get_run(failed_id).info.status == "FAILED"
    assert "Zebulon" in (study.home / "artifacts" / failed_id / "artifacts" / "error.txt").read_text()

    frame.loc[5, "site"] = "Xanadu"
    write_table(frame, Path("table.csv"))
    rejected = cli("run", plan)
    assert rejected.status == 3

    last_id = runs_of(study.home)[-1]["run_id"]
    last_flow = imf.load_run().manifest["prefect_run_id"]
    wait_until(
        lambda: any(
            "Finished" in log["message"]
            for log in prefect_get("logs", logs={"flow_run_id": {"any_": [last_flow]}})
        ),
        30,
    )
    wait_until(
        lambda: (
            last_id in json.dumps(prefect_get("events", filter={"event": {"prefix": ["imputeflow.run"]}}))
        ),
        30,
    )
    files = [*PREFECT_WORKSPACE.home.glob("prefect/prefect.db*"), *PREFECT_WORKSPACE.home.glob("logs/*")]
    runs = mlflow.search_runs([each.experiment_id for each in mlflow.search_experiments()])
    places = {
        **{path.name: path.read_bytes().decode("latin-1") for path in [*files, study.home / "ledger.jsonl"]},
        "params and tags": str([(run.data.params, run.data.tags, run.inputs) for run in runs]),
        "the log": good.err + failed.err + rejected.err + caplog.text,
    }
    assert any(last_id in text for name, text in places.items() if name.startswith("prefect.db"))
    assert [(marker, name) for marker in markers for name, text in places.items() if marker in text] == []


def test_our_tasks_work_in_a_users_own_flow_and_leave_its_settings_alone(study, monkeypatch):
    import os

    import mlflow
    from prefect import flow
    from prefect.runtime import flow_run
    from prefect.settings import get_current_settings

    from imputeflow import tasks
    from imputeflow.flows import load_plan

    monkeypatch.delenv("PREFECT_API_URL")

    @flow
    def weekly(path: str):
        before = (dict(os.environ), get_current_settings(), mlflow.get_tracking_uri())
        plan = load_plan(path)
        dataset = tasks.read_data(plan)
        tasks.validate_data(dataset, plan)
        missing = tasks.describe.submit(dataset, plan)
        sets = tasks.impute(dataset, plan)
        tasks.validate_sets(sets)
        pooled = tasks.pool(sets, plan, "primary", tasks.analyse(sets, plan, "primary"))
        assert before == (dict(os.environ), get_current_settings(), mlflow.get_tracking_uri())
        return pooled, missing.result(), flow_run.id, imf.run(path, force=True)

    with on_shared_prefect():
        pooled, missing, own_id, tracked = weekly(str(study.plan))
    assert (pooled, missing) == (tracked.results["analyses"]["primary"], tracked.results["missingness"])
    (subflow,) = prefect_get("flow_runs", flow_runs={"parent_flow_run_id": {"any_": [own_id]}})
    assert subflow["id"] == tracked.manifest["prefect_run_id"]
    assert not (study.home / "prefect").exists()


def test_a_table_and_a_formula_need_no_plan(study):
    results = cli_json("run", "table.csv", "--formula", "y ~ x", "-m", "2", "--seed", "5")
    assert (results["name"], results["m"], results["seed"]) == ("table", 2, 5)
    assert list(results["analyses"]["primary"]["terms"]) == ["Intercept", "x"]


def test_a_database_is_snapshotted_and_reproduces_after_it_has_changed(study, monkeypatch):
    import sqlalchemy

    address = f"sqlite:///{study.folder / 'study.db'}"
    monkeypatch.setenv("STUDY_DATABASE", address)
    table().to_sql("visits", sqlalchemy.create_engine(address), index=False)
    plan = write_plan(study.folder, data={"path": "env:STUDY_DATABASE", "query": "select * from visits"})
    first = imf.run(plan)
    assert imf.run(plan).skipped
    Path("study.db").unlink()
    assert cli("reproduce", first.run_id).status == 0 and cli("verify").status == 0


def test_a_long_trial_is_described_by_subject_and_its_events_file_is_an_input(study):
    wide = (
        pd.read_csv(ROOT / "configs/data/zhang_pmdd.csv")
        .dropna(subset=["baseline", "cycle1"])
        .drop(columns="obs")
    )
    long = wide.melt(["subject", "trt", "baseline"], var_name="visit", value_name="score").dropna()
    write_table(long, Path("table.csv"))
    dropouts = wide[(wide["trt"] == "T") & wide["cycle3"].isna()]
    events = dropouts[["subject"]].assign(visit="cycle3", strategy="jump_to_reference")
    write_table(events, Path("events.csv"))
    trial = {"subject": "subject", "visit": "visit", "outcome": "score", "arm": "trt", "reference": "P"}
    trial |= {
        "visits": ["cycle1", "cycle2", "cycle3"],
        "covariates": ["baseline"],
        "intercurrent_events": "events.csv",
    }
    plan = {"data": {"path": "table.csv"}, "trial": trial, "analyses": {"primary": {"model": "ancova"}}}
    Path("trial.yaml").write_text(
        json.dumps(plan | {"imputation": {"engine": "ante_dependence", "m": 3, "seed": 1}})
    )
    run = imf.run("trial.yaml")
    by_subject = imf.little_test(wide.drop(columns="subject"))
    assert run.results["missingness"]["little"]["statistic"] == pytest.approx(by_subject.statistic, rel=1e-5)
    assert len(run.sets[0]) == 3 * len(wide) == len(long) + run.results["imputed_cells"]

    write_table(events.iloc[1:], Path("events.csv"))
    changed = imf.run("trial.yaml")
    assert not changed.skipped and changed.results["sets_reused_from"] is None
    Path("events.csv").unlink()
    assert cli("reproduce", run.run_id).status == 0


@pytest.mark.parametrize("frame", [table(), table().dropna()], ids=["gaps", "complete"])
def test_a_plan_needs_only_a_path_and_its_table_need_not_have_gaps(study, frame):
    write_table(frame, Path("table.csv"))
    Path("bare.yaml").write_text("data: {path: table.csv}")
    done = cli("run", "bare.yaml", "-m", "1", "--out", "out")
    assert done.status == 0 and f"{frame.isna().sum().sum()} imputed values" in done.out, done.err
    assert not pd.read_parquet("out/sets/set-001.parquet").isna().any(axis=None)
    assert [
        cli(*command, "latest").status for command in (["reproduce"], ["export", "--format", "mice"])
    ] == [0, 0]


def test_sets_that_were_drawn_during_the_imports_are_taken_only_under_their_own_seed(study):
    from dataclasses import replace

    from imputeflow.flows.launch import launch
    from imputeflow.plan.load import load_plan
    from imputeflow.record.runs.head_start import HeadStart
    from imputeflow.record.runs.job import Job
    from imputeflow.record.store.workspace import Workspace

    for seed, is_taken in ((7, True), (8, False)):
        job = Job(load_plan(study.plan), study.plan, Workspace.at(), force=True)
        (part,) = job.prepared(job.opened.table())[1]
        job.head_start = HeadStart(replace(part.imputer, seed=seed), 2)
        assert fills_of(launch(job)) == fills_of(imf.load_run(study.run_id))
        assert bool(job.head_start.sets_of(part.imputer)) == is_taken
