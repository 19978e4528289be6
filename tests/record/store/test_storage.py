import datetime
import json
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from threadpoolctl import threadpool_limits

import imputeflow as imf
from imputeflow.data import cuts
from imputeflow.data.infer import describe_frame
from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.imputer import prepare
from imputeflow.missingness.describe import describe_missingness
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.load import load_plan
from imputeflow.record.store.credentials import public_address, without_secrets
from imputeflow.record.store.files import NewerFormatError, sha256_of, to_json, writing
from imputeflow.record.store.plans import describe_change, plan_changes, plan_document
from imputeflow.record.store.setfiles import (
    diagnostics_of,
    differing_columns,
    read_cells,
    read_set,
    write_set,
)
from imputeflow.record.store.snapshots import dataset_document, read_dataset, snapshot_file, snapshot_table
from imputeflow.record.store.staging import Staging
from imputeflow.record.store.workspace import Workspace, run_file, slug
from imputeflow.record.tracking.summaries import mask_levels
from imputeflow.record.tracking.tracked_runs import TrackedRuns
from imputeflow.record.tracking.tracker import Tracker, safe_key
from tests.flows.support import backdated, table, write_plan, write_table


@pytest.fixture
def workspace(tmp_path):
    return Workspace.at(tmp_path / "home").create()


def test_a_table_comes_back_with_its_dtypes_and_levels(workspace):
    frame = pd.DataFrame(
        {
            "float": np.array([0.1, np.nan, 3, 4], "float32"),
            "big": pd.array([2**62 + 1, None, 3, 5], "Int64"),
            "flag": pd.array([True, None, False, True], "boolean"),
            "grade": pd.Categorical([3, None, 1, 2], categories=[3, 2, 1], ordered=True),
            "site": pd.Categorical(["b", "a", None, "a"], categories=["b", "a"]),
            "when": pd.to_datetime(
                ["2020-01-01 10:00", None, "2021-01-01 00:00", "2022-01-01 00:00"], utc=True
            ),
            "day": [datetime.date(2020, 1, 1), None, datetime.date(2020, 1, 2), datetime.date(2020, 1, 3)],
            "wörd": ["é", None, "=1", "é"],
        }
    )
    dataset = describe_frame(frame)
    file, _ = snapshot_table(workspace, frame)
    again = read_dataset(workspace, json.loads(to_json(dataset_document(dataset, file))))
    pd.testing.assert_frame_equal(again.frame, frame, check_exact=True)
    assert again.columns == dataset.columns


def test_one_changed_cell_anywhere_is_a_new_version(workspace):
    frame = pd.DataFrame({"flag": np.zeros(20_000, bool)})
    edited = frame.copy()
    edited.loc[19_999, "flag"] = True
    files = [snapshot_table(workspace, each)[0] for each in (frame, edited, frame.copy())]
    assert files[0] == files[2] != files[1]


def test_a_file_that_changes_during_a_run_is_not_snapshotted(workspace, tmp_path):
    path = write_table(table(), tmp_path / "table.csv")
    sha256 = sha256_of(path)
    write_table(table(61), path)
    with pytest.raises(DataError, match="changed while"):
        snapshot_file(workspace, path, sha256)
    assert not list(workspace.artifacts.rglob("*.csv"))


def test_a_sets_file_holds_each_kind_of_value_as_the_completed_set_has_it(tmp_path):
    whole = table(80).assign(
        grade=lambda t: pd.Categorical(np.array([10, 20, 50])[t.id % 3], ordered=True),
        smokes=lambda t: pd.array(t.x > 0, "boolean"),
        visits=lambda t: pd.array(t.id * 7 % 23, "Int64"),
        seen=lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(t.id * 13 % 300, "D"),
    )
    frame = whole.copy()
    for first, name in enumerate(("grade", "smokes", "visits", "seen")):
        frame.loc[first::9, name] = None
    sets, path = imf.impute(frame, id="id", m=1, seed=1, iterations=2), tmp_path / "set.parquet"
    write_set(path, sets.dataset, sets.cells, sets.draws[0])
    for column, cells in pd.read_parquet(path).groupby("column"):
        values = cells["text"] if cells["text"].notna().any() else cells["value"]
        frame.iloc[cells["row"], frame.columns.get_loc(column)] = values.astype(frame[column].dtype).array
    pd.testing.assert_frame_equal(frame, sets[0], check_exact=True)
    assert differing_columns(read_set(path), sets.draws[0]) == []


@pytest.mark.parametrize("frame", [table(), table().dropna()], ids=["gaps", "complete"])
def test_a_set_comes_back_bit_for_bit_and_a_newer_one_is_refused(tmp_path, frame):
    sets, path = imf.impute(frame, id="id", m=1, seed=1), tmp_path / "set.parquet"
    write_set(path, sets.dataset, sets.cells, sets.draws[0])
    assert differing_columns(read_set(path), sets.draws[0]) == []
    assert to_json(diagnostics_of(read_set(path))) == to_json(diagnostics_of(sets.draws[0]))
    assert to_json(read_cells(path)) == to_json(sets.cells)
    pq.write_table(pq.read_table(path).replace_schema_metadata({"imputeflow": '{"format": 99}'}), path)
    with pytest.raises(NewerFormatError):
        read_set(path)


def test_resuming_keeps_the_drawn_seed_and_drops_damaged_or_foreign_sets(tmp_path):
    def staging(**settings):
        return Staging(
            tmp_path / "sets", prepare(describe_frame(table(), id="id"), ImputationPlan(**settings))
        )

    first = staging()
    first.start()
    for index, draw in enumerate(first.imputer.draw(range(3))):
        first.add(index, draw)
    first.path(1).write_bytes(first.path(1).read_bytes()[:-20])
    second = staging()
    assert second.resume() and (second.done, second.imputer.seed) == ({0, 2}, first.imputer.seed)
    assert not staging(iterations=2).resume()


def newest(folder):
    plan = load_plan(write_plan(folder, data={"path": "cuts/*"}))
    return Path(cuts.with_newest_cut(plan).data.path).name


def test_a_glob_picks_the_newest_cut_that_is_whole(tmp_path):
    folder = tmp_path / "study [2]"
    (folder / "cuts").mkdir(parents=True)
    with pytest.raises(PlanError, match="No file matches"):
        newest(folder)
    for name, age in (("b.csv", 90), ("a.csv", 60), ("c.csv.part", 30), (".d.csv", 30)):
        write_table(table(), folder / "cuts" / name, age)
    assert newest(folder) == "a.csv"
    with (folder / "cuts" / "stalled.csv").open("w"):
        backdated(folder / "cuts" / "stalled.csv", 10)
        assert newest(folder) == "a.csv"
    assert newest(folder) == "stalled.csv"


def test_a_file_that_is_still_growing_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(cuts, "_is_open_for_writing", lambda path: False)  # As on a network share.
    (tmp_path / "cuts").mkdir()
    path, done = write_table(table(), tmp_path / "cuts" / "a.csv", 0), threading.Event()

    def grow():
        while not done.is_set():
            with path.open("a") as file:
                file.write("1")
            time.sleep(0.05)

    threading.Thread(target=grow).start()
    try:
        with pytest.raises(DataError, match="still being written"):
            newest(tmp_path)
    finally:
        done.set()


def test_credentials_are_taken_out_of_addresses_and_texts(monkeypatch):
    assert public_address("postgresql://me:p/a@s s@db:5432/runs?password=x") == "postgresql://db:5432/runs"
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "t0ken")
    assert without_secrets("to https://me:pw@host/a?key=1 with t0ken") == "to https://host/a with ***"


def test_term_names_become_distinct_mlflow_keys_and_lose_their_levels_for_prefect():
    terms = ["age", "C(sex)[T.M]", "C(sex)[T.m]", "a:b", "a*b", "..", "é" * 300]
    assert len({safe_key(term) for term in terms}) == len(terms) and safe_key("age") == "age"
    dataset = describe_frame(pd.DataFrame({"trt": ["P", "T"] * 5, "site": ["Oslo", "Oslo S"] * 5}))
    assert mask_levels("trt[T.T]:site[T.Oslo S]", dataset) == "trt[T.#2]:site[T.#2]"


def test_an_added_section_is_one_change_and_an_empty_list_is_not_an_absent_one(tmp_path):
    def document(na_values, **sections):
        data = {"columns": {"y": {"na_values": na_values}}}
        return plan_document(load_plan(write_plan(tmp_path, data=data, **sections)))

    changes = plan_changes(document(None), document([], gates={"fmi": 0.5}))
    assert [describe_change(change) for change in changes] == [
        "data.columns.y.na_values: not set -> []",
        'gates: not set -> {"fmi": {"max": 0.5, "action": "fail"}}',
    ]


def test_a_workspace_may_have_the_characters_of_a_url_in_its_path(tmp_path):
    tracker = Tracker(
        Workspace.at(tmp_path / f"why{'#' if sys.platform == 'win32' else '?'} a%20b 100%").create()
    )
    assert not TrackedRuns(tracker, "study", "run").is_remote
    assert tracker.database.exists() and list(tmp_path.iterdir()) == [tracker.workspace.home]


def test_the_recorded_tests_of_missingness_do_not_depend_on_the_number_of_cores():
    values = np.random.default_rng(0).normal(size=(1500, 130))
    values[:300, 0] = values[200:500, 1] = np.nan
    dataset = describe_frame(pd.DataFrame(values).add_prefix("x"))
    found = []
    for cores in (1, 2):
        with threadpool_limits(cores):
            found.append(to_json(describe_missingness(dataset)))
    assert len(set(found)) == 1


def test_the_longest_name_leaves_the_room_that_windows_was_promised(tmp_path):
    """docs/deployment.md#windows allows a workspace 129 of the 259 characters."""
    path = Workspace(tmp_path).artifact(run_file("0" * 32, f"imputation-{slug('e' * 80)}.json"))
    with writing(path) as partial:
        partial.touch()
    assert max(len(str(each)) for each in (path, partial)) - len(str(tmp_path)) <= 259 - 129
