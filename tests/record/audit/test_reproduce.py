import shutil
import sqlite3
import subprocess
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import imputeflow as imf
from imputeflow.imputation.imputer import Imputer
from imputeflow.plan.load import load_plan
from imputeflow.record.audit import reproduce
from imputeflow.record.runs.job import Job
from imputeflow.record.store.workspace import Workspace
from tests.flows.support import backdated, cli, cli_json, table, write_plan, write_table


def test_a_run_reproduces_with_its_original_files_gone(study):
    write_table(table()[["id", "x"]].rename(columns={"x": "z"}).assign(z=np.arange(60) % 7), Path("more.csv"))
    run = imf.run(
        write_plan(study.folder, data={"join": {"path": "more.csv", "on": "id"}}, imputation={"seed": None})
    )
    for name in ("table.csv", "more.csv", "plan.yaml"):
        Path(name).unlink()
    done = cli("reproduce", run.run_id, "--workers", "2")
    assert done.status == 0 and "bit-identical" in done.out


def test_rows_that_sqlite_still_holds_in_its_log_are_a_new_cut_and_reproduce(study):
    plan = write_plan(study.folder, data={"path": "study.db", "query": "SELECT * FROM visits ORDER BY id"})
    with closing(sqlite3.connect("study.db")) as writer:
        table().to_sql("visits", writer, index=False)
        writer.execute("PRAGMA journal_mode = WAL")
        backdated(Path("study.db"))
        before, content = (
            Job(load_plan(plan), plan, Workspace.at()).fingerprint,
            Path("study.db").read_bytes(),
        )
        table(70)[60:].to_sql("visits", writer, index=False, if_exists="append")
        assert Path("study.db").read_bytes() == content
        assert Job(load_plan(plan), plan, Workspace.at()).fingerprint != before
        assert imf.run(plan).results["data"]["rows"] == 70
    assert cli_json("reproduce", "latest")["identical"]


def test_export_writes_no_zip_under_another_name_and_never_over_the_data(study):
    content = Path("table.csv").read_bytes()
    assert "--format" in cli("export", "latest", "--out", "long.csv").err
    assert cli("export", "latest", "--format", "mice", "--out", "table.csv").status == 2
    assert Path(cli_json("export", "latest", "--out", "archive/")["path"]).parent == Path("archive")
    assert Path("table.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("factor", "outcome", "status"), [(1 + 1e-15, "rounding", 0), (1 + 1e-6, "different", 4)]
)
def test_rounding_is_told_from_a_difference_and_each_names_the_versions(
    study, monkeypatch, factor, outcome, status
):
    draw, environment = Imputer.draw, reproduce.describe_environment()

    def nudged(self, indices):
        return [
            replace(each, fills=each.fills | {"y": each.fills["y"] * factor}) if index == 1 else each
            for index, each in zip(indices, draw(self, indices), strict=True)
        ]

    monkeypatch.setattr(Imputer, "draw", nudged)
    newer = environment | {"packages": environment["packages"] | {"numpy": "99.0"}}
    monkeypatch.setattr(reproduce, "describe_environment", lambda: newer)
    found = cli_json("reproduce", "latest", status=status)
    assert (found["outcome"], found["identical"]) == (outcome, False)
    assert found["differences"][:1] == (["1 of 3 sets differ (2), in y"] if status else [])
    assert found["versions"] == [{"key": "numpy", "before": np.__version__, "after": "99.0"}]
    assert "99.0" in cli("reproduce", "latest").out


def test_diff_explains_a_moved_result(study):
    before, after = table(), table(64).drop(index=[1])
    gap, value = before.index[before["y"].isna()][-1], before.index[before["w"].notna()][-1]
    after.loc[gap, "y"], after.loc[0, "x"], after.loc[value, "w"] = 0.5, 7.0, np.nan
    write_table(after, Path("table.csv"))
    run = imf.run(write_plan(study.folder, imputation={"m": 4}))
    found = cli_json("diff", study.run_id, "latest")
    counts = ("rows_added", "rows_removed", "cells_changed", "cells_newly_observed", "cells_newly_missing")
    assert [found["data"][key] for key in counts] == [4, 1, 1, 1, 1]
    assert found["plan"] == [{"key": "imputation.m", "before": 3, "after": 4}]
    old, new = (
        each.results["analyses"]["primary"]["terms"]["x"] for each in (imf.load_run(study.run_id), run)
    )
    shift = next(row for row in found["estimates"] if row["term"] == "x")
    expected = (new["estimate"] - old["estimate"]) / (old["mc_error"] ** 2 + new["mc_error"] ** 2) ** 0.5
    assert shift["shift_in_mc_errors"] == pytest.approx(expected)
    assert "4 rows added, 1 removed" in cli("diff", study.run_id, "latest").out
    assert "the same table" in cli("diff", "latest", "latest").out


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with mice")
def test_mice_pools_the_stacked_sets_to_our_result(study):
    assert cli("export", "latest", "--format", "mice", "--out", "long.csv").status == 0
    script = """
        if (!requireNamespace("mice", quietly = TRUE)) quit(status = 77)
        sets <- suppressWarnings(mice::as.mids(read.csv("long.csv", na.strings = "", stringsAsFactors = TRUE)))
        write.csv(summary(mice::pool(with(sets, lm(y ~ x + w)))), "pooled.csv")
    """
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs R's mice")
    assert done.returncode == 0, done.stderr
    ours = pd.DataFrame(imf.load_run().results["analyses"]["primary"]["terms"]).T
    theirs = pd.read_csv("pooled.csv")[["estimate", "std.error", "df", "p.value"]]
    np.testing.assert_allclose(
        ours[["estimate", "std_error", "df", "p_value"]].astype(float), theirs, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("form", "file", "read", "number", "first"),
    [
        ("sas", "long.csv", pd.read_csv, "_Imputation_", 1),
        ("sas", "long.xpt", lambda path: pyreadstat.read_xport(path)[0], "_Imputation_", 1),
        ("stata", "long.dta", pd.read_stata, "imp_m", 0),
    ],
)
def test_the_stacked_sets_for_sas_and_stata_flag_the_imputed_cells(study, form, file, read, number, first):
    assert cli("export", "latest", "--format", form, "--out", file).status == 0
    stacked, sets = read(file), imf.load_run().sets
    assert sorted(set(stacked[number])) == list(range(first, 4))
    second = stacked[stacked[number] == 2]
    np.testing.assert_allclose(second["y"], sets[1]["y"], rtol=1e-14)
    assert list(second["site"]) == list(sets[1]["site"])
    assert list(second["imputed_y"] == 1) == list(table()["y"].isna())
    assert stacked.loc[stacked[number] == 0, "y"].isna().sum() == (0 if first else table()["y"].isna().sum())


def test_stata_gets_levels_as_labelled_numbers_in_their_order_and_sas_gets_its_macro(study):
    run = imf.run(write_plan(study.folder, data={"columns": {"site": {"levels": ["south", "north"]}}}))
    assert cli("export", "latest", "--format", "stata", "--out", "long.dta").status == 0
    with pd.read_stata("long.dta", convert_categoricals=False, iterator=True) as reader:
        stacked, labels = reader.read(), reader.value_labels()
    assert list(labels.values()) == [{1: "south", 2: "north"}]
    assert list(stacked.loc[stacked["imp_m"] == 1, "site"] == 2) == list(run.sets[0]["site"] == "north")
    assert list(stacked.loc[stacked["imp_m"] == 0, "site"].isna()) == list(table()["site"].isna())
    assert "%xpt2loc" in cli("export", "latest", "--format", "sas", "--out", "long.xpt").err


def test_a_failed_write_to_out_leaves_the_earlier_runs_files(study):
    Path("out/sets").mkdir(parents=True)
    for name in ("results.json", "sets/set-001.parquet", "sets/set-004.parquet", "sets/notes.txt"):
        Path("out", name).write_text("earlier")
    Path("out/report.html").mkdir()
    done = cli("run", study.plan, "--out", "out")
    assert (
        done.status == 1
        and f"{Path('out/report.html')} cannot be written" in done.err
        and study.run_id in done.err
    )
    assert [path.read_bytes() for path in Path("out").rglob("*") if path.is_file()] == [b"earlier"] * 4
    Path("out/report.html").rmdir()
    assert cli("run", study.plan, "--out", "out").status == 0
    names = sorted(path.name for path in Path("out/sets").iterdir())
    assert names == ["notes.txt", "set-001.parquet", "set-002.parquet", "set-003.parquet"]


def test_a_workspace_written_by_the_first_release_still_opens(tmp_path, monkeypatch):
    """Never rebuild this fixture. A new format gets one more beside it."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "workspace-format-1.zip") as archive:
        archive.extractall(tmp_path / "home")
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(tmp_path / "home"))
    first, second, rejected = cli_json("history")
    assert [run["status"] for run in (first, second, rejected)] == ["finished", "finished", "rejected"]
    found = cli_json("verify")
    assert found["ok"] and found["unsigned_entries"] == 0 and second["approvals"]
    run = imf.load_run(second["run_id"])
    pooled = imf.pool(imf.analyse(run.sets, "y ~ x + w", model="linear")).table
    assert pooled.loc["x", "estimate"] == pytest.approx(
        run.results["analyses"]["primary"]["terms"]["x"]["estimate"]
    )
    assert cli_json("diff", first["run_id"], second["run_id"])["data"]["rows_added"] == 10
    assert cli("export", second["run_id"], "--out", tmp_path / "run.zip").status == 0
    assert cli("dashboard", "--out", tmp_path / "site").status == 0
    assert rejected["problem"][:20] not in (tmp_path / "site/index.html").read_text(encoding="utf-8")
    assert "imputed_cells" not in run.results
    for each in (first, second):
        assert cli_json("reproduce", each["run_id"])["differences"] == []


def test_a_file_that_a_later_release_reads_otherwise_is_reproduced_from_its_parsed_table(study, monkeypatch):
    read = reproduce.load_dataset
    monkeypatch.setattr(
        reproduce, "load_dataset", lambda plan, _: read(plan.model_copy(update={"where": "id > 1"}))
    )
    monkeypatch.setattr(reproduce, "code_version", lambda: {reproduce.SOURCE: "a later release"})
    done = cli("reproduce", "latest")
    assert done.status == 0 and "record's parsed table" in done.out


def test_reproduce_compares_each_figure_that_the_record_holds_and_no_wording(study):
    run = imf.load_run()
    analysis = run.results["analyses"]["primary"]
    del run.results["imputed_cells"], analysis["terms"]["x"]["riv"]
    analysis["text"] = "As an earlier release put it."
    assert reproduce.reproduce(run)["identical"]
    analysis["terms"]["text"] = analysis["terms"]["x"]
    analysis["complete_case"] = {"reason": "It could not be fitted then."}
    run.results["missingness"]["rows"] += 1
    assert reproduce.reproduce(run)["differences"] == [
        "results differ at missingness.rows",
        "results differ at analyses.primary.terms.text, analyses.primary.complete_case.reason",
    ]
