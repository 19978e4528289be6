"""The public tasks in a flow of the caller's own, with and without a recording."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from prefect import flow, task

import imputeflow as imf
from imputeflow import tasks
from imputeflow.errors import ExpectationsError, PlanError, UsageError
from imputeflow.flows import load_plan, recording
from tests.flows.support import (
    PREFECT_WORKSPACE,
    cli,
    cli_json,
    fills_of,
    migrate_from_template,
    on_shared_prefect,
    prefect_get,
    runs_of,
    table,
    tasks_of,
    wait_until,
    write_plan,
)

KEYS = {
    "name": "weekly",
    "data": {"id": "id"},
    "imputation": {"m": 3, "seed": 7, "iterations": 4},
    "analyses": {"main": {"formula": "y ~ x + w"}},
}


def least_squares(frame):
    return smf.ols("y ~ x + w", frame).fit()


def events_of(flow_run_id, prefix):
    related = {"id": [f"prefect.flow-run.{flow_run_id}"]}
    return prefect_get("events", filter={"event": {"prefix": [prefix]}, "related": related})["events"]


def test_a_recording_is_the_same_run_as_ours_and_prefect_shows_what_feeds_what(study):
    @task
    def extract():
        return imf.read_table("table.csv")

    @flow
    def weekly():
        plan = load_plan(KEYS)
        with recording(plan, cut="2027-01") as record:
            sets = tasks.impute(tasks.read_data(plan, data=extract()), plan)
            pooled = tasks.pool(sets, plan, "main", tasks.analyse.submit(sets, plan, "main"))
        return record, sets, pooled

    with on_shared_prefect():
        record, sets, pooled = weekly()
    run, ours = imf.load_run(record.run_id), imf.load_run(study.run_id)
    assert (run.status, run.results["cut"]) == ("finished", "2027-01")
    assert pooled == run.results["analyses"]["main"] == ours.results["analyses"]["primary"]
    assert fills_of(run) == fills_of(ours) and sets[2].equals(run.sets[2])
    assert cli("verify").status == 0 and cli_json("reproduce", run.run_id)["identical"]

    flow_run = run.manifest["prefect_run_id"]
    for recorded, analysis in ((flow_run, "main"), (ours.manifest["prefect_run_id"], "primary")):
        names = {each["id"]: each["name"] for each in tasks_of(recorded)}
        arrows = {
            (names[source["id"]], each["name"])
            for each in tasks_of(recorded)
            for sources in each["task_inputs"].values()
            for source in sources
        }
        assert arrows >= {
            ("Read the table", "Validate the table"),
            ("Read the table", "Impute"),
            ("Impute", f"Analyse: {analysis}"),
            (f"Analyse: {analysis}", f"Pool: {analysis}"),
            (f"Pool: {analysis}", "Write the report"),
            ("Write the report", "Seal the record"),
        }
        assert any(source.startswith("extract") for source, _ in arrows) == (recorded == flow_run)
    logs = {"flow_run_id": {"any_": [flow_run]}}
    wait_until(lambda: "Read 60 rows of 5 columns" in json.dumps(prefect_get("logs", logs=logs)), 30)

    def assets():
        events = events_of(flow_run, "prefect.asset.materialization.succeeded")
        return {each["resource"]["prefect.resource.name"]: each["payload"].get("cut") for each in events}

    wait_until(lambda: assets() == {f"weekly: {kind}": "2027-01" for kind in ("table", "sets", "result")}, 30)


def test_a_function_is_recorded_with_its_source_and_never_run_from_the_record(study):
    keys = KEYS | {"analyses": KEYS["analyses"] | {"own": least_squares}}
    run = imf.run(keys, data=table())
    declared, own = (run.results["analyses"][name]["terms"]["x"] for name in ("main", "own"))
    assert (own["estimate"], own["df"]) == pytest.approx((declared["estimate"], declared["df"]), rel=1e-9)
    kept = run.document("plan.json")["plan"]["analyses"]["own"]
    assert "least_squares" in str(kept) and "smf.ols(" in str(kept)
    pd.testing.assert_frame_equal(run.table.frame, table())
    done = cli("reproduce", "latest")
    assert done.status == 0 and "'own' is the function least_squares" in done.out
    with pytest.raises(PlanError, match="never names code"):
        load_plan(write_plan(study.folder, analyses={"primary": kept}))


def test_an_unchanged_frame_is_skipped_and_a_changed_cell_is_another_cut(study):
    first, edited = imf.run(KEYS, data=table()), table()
    edited.loc[59, "x"] += 1
    assert imf.run(KEYS, data=table()).skipped
    assert imf.run(KEYS, data=edited).results["cut"] != first.results["cut"]


def test_a_suite_object_rejects_a_frame_also_where_the_flow_goes_on(study, mlflow):
    import great_expectations as gx

    rule = gx.expectations.ExpectColumnValuesToBeBetween(column="x", min_value=0)
    plan = load_plan(KEYS | {"expectations": gx.ExpectationSuite("signs", expectations=[rule])})
    with pytest.raises(ExpectationsError), recording(plan, cut="bad") as record:
        dataset = tasks.read_data(plan, data=table())
        with pytest.raises(ExpectationsError):
            tasks.validate_data(dataset, plan)
    run = imf.load_run(record.run_id)
    logged = run.document("validation.json")["results"][0]
    assert run.status == "rejected" and logged["result"]["unexpected_count"] == (table().x < 0).sum()
    condition = (
        "tags.verdict = 'rejected' AND tags.expectations = 'failed' AND tags.rejection LIKE '%between%'"
    )
    (found,) = mlflow.search_runs([run.summary["experiment_id"]], condition)
    assert found.info.run_name == "bad" and cli("verify").status == 0


def test_a_fault_of_the_callers_code_ends_the_run_as_failed(study):
    with pytest.raises(ZeroDivisionError), recording(KEYS) as record:
        tasks.read_data(KEYS, data=table())
        raise ZeroDivisionError("qzx")
    last = runs_of(study.home)[-1]
    assert (last["run_id"], last["status"]) == (record.run_id, "failed") and "qzx" not in str(last)


def test_a_recording_takes_nothing_that_its_record_would_not_explain(study):
    plan = load_plan(KEYS)
    others = tasks.impute.fn(table(), plan)
    with recording(plan) as record:
        sets = tasks.impute(table(), plan)
        for message, call in {
            "one table": lambda: tasks.impute(table(50), plan),
            "another plan": lambda: tasks.analyse(sets, KEYS | {"name": "other"}, "main"),
            "not this recording's": lambda: tasks.analyse(others, plan, "main"),
            "not those that": lambda: tasks.pool(sets, plan, "main", imf.analyse(others, "y ~ x + w")),
            "being recorded already": lambda: imf.run(plan, data=table()),
        }.items():
            with pytest.raises(UsageError, match=message):
                call()
    assert record.run.status == "finished" and list(record.run.results["analyses"]) == ["main"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tasks.impute.fn(KEYS, table()), "`dataset` must be a pandas DataFrame"),
        (lambda: tasks.impute.fn(table(), 3), "`plan` must be"),
        (lambda: tasks.analyse.fn(table(), KEYS, "main"), "`sets` must be what `impute` returned"),
        (lambda: tasks.analyse.fn(tasks.impute.fn(table(), KEYS), KEYS, "mian"), "Did you mean 'main'"),
        (lambda: tasks.read_data.fn(KEYS), "unless Python passes the table"),
        (lambda: imf.run({"analyses": {}}, data=table()), "needs a `name`"),
        (lambda: imf.run(KEYS, data=table(), cut=202701), "one line of text"),
    ],
)
def test_a_wrong_argument_is_named(study, call, message):
    with pytest.raises(imf.ImputeflowError, match=message):
        call()


def test_the_run_nests_under_the_callers_mlflow_run(study, monkeypatch):
    import mlflow

    migrate_from_template(Path("team.db"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{study.folder}/team.db")
    experiment = mlflow.create_experiment("pipeline", (study.folder / "store").as_uri())
    with mlflow.start_run(experiment_id=experiment) as own:
        nested = imf.run(KEYS, data=table())
        assert mlflow.active_run().info.run_id == own.info.run_id
    assert mlflow.get_parent_run(nested.run_id).info.run_id == own.info.run_id
    assert mlflow.get_run(nested.run_id).info.experiment_id == experiment
    chosen = imf.run(KEYS, data=table(70), experiment="pipeline")
    assert chosen.summary["experiment_id"] == experiment and cli("verify").status == 0


def test_prefect_neither_stores_a_frame_nor_looks_into_it(study):
    looked_into = []

    class Watched(pd.DataFrame):
        def __reduce_ex__(self, protocol):
            looked_into.append("pickled")
            return super().__reduce_ex__(protocol)

        def __repr__(self):
            looked_into.append("printed")
            return super().__repr__()

    frame = Watched(table().replace({"north": "wombat"}).assign(note=[f"Numbat {row}" for row in range(60)]))
    frame.loc[3, "x"] = 876543.219
    keys = KEYS | {"analyses": {"main": {"formula": "y ~ x + site"}}}

    @flow
    def weekly():
        with recording(keys):
            tasks.impute.submit(frame, keys).result()
        return imf.run(keys, data=frame, force=True)

    with on_shared_prefect():
        run = weekly()
    logs = {"flow_run_id": {"any_": [run.manifest["prefect_run_id"]]}}
    wait_until(lambda: "Finished" in json.dumps(prefect_get("logs", logs=logs)), 30)
    wait_until(lambda: events_of(run.manifest["prefect_run_id"], "imputeflow.run.finished"), 30)
    stored = b"".join(path.read_bytes() for path in PREFECT_WORKSPACE.home.glob("prefect/prefect.db*"))
    assert run.run_id.encode() in stored and "wombat" in str(run.results) and looked_into == []
    # The number's digits also occur by chance, within ids and as the microseconds of a time.
    assert re.findall(rb".{0,30}(?:wombat|Numbat|(?<![0-9a-f.])876543(?![0-9a-f]))", stored) == []


def test_the_logged_dataset_loads_also_when_the_run_that_first_logged_it_is_deleted(study, mlflow):
    from mlflow.artifacts import download_artifacts

    def loaded(run):
        (logged,) = mlflow.get_run(run.run_id).inputs.dataset_inputs
        uri = json.loads(logged.dataset.source)["uri"]
        content = Path(
            download_artifacts(uri, dst_path=run.run_id, tracking_uri=mlflow.tracking_uri)
        ).read_bytes()
        assert content == Path("table.csv").read_bytes() and cli("verify", run.run_id).status == 0
        return logged.dataset.name, uri.split("/")[1]

    assert loaded(imf.run(study.plan, force=True)) == ("table.csv", study.run_id)
    mlflow.delete_run(study.run_id)
    later = imf.run(study.plan, force=True)
    assert loaded(later) == (f"table.csv ({later.run_id[:8]})", later.run_id)
