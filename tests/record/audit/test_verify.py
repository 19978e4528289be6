import hashlib
import json
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

import imputeflow as imf
from imputeflow.errors import RecordError
from imputeflow.plan.defaults import DEFAULT_METHODS
from imputeflow.plan.load import load_plan
from imputeflow.record.runs.job import Job
from imputeflow.record.store.files import canonical, digest
from imputeflow.record.store.workspace import Workspace
from tests.flows.support import cli, cli_json, fills_of, write_plan


def assert_named(name, *arguments):
    done = cli("verify", *arguments)
    assert done.status == 4 and name in done.err, done.err


def test_the_manifest_says_who_ran_what_with_which_code(study):
    manifest = imf.load_run(study.run_id[:6]).manifest
    assert (manifest["seed"], manifest["reason"], len(manifest["sets"])) == (7, "the first cut", 3)
    assert manifest["user"] and manifest["started"].endswith("Z")
    assert {"imputeflow source", "numpy", "prefect", "mlflow"} <= set(manifest["environment"]["packages"])
    stored = {
        path.relative_to(study.home / "artifacts").as_posix()
        for path in (study.home / "artifacts").rglob("*.*")
    }
    assert stored == {*manifest["files"], f"{study.run_id}/artifacts/manifest.json"}
    assert [(run["run_id"], run["status"]) for run in cli_json("history")] == [(study.run_id, "finished")]
    assert "the first cut" in cli("history").out


def test_every_changed_or_missing_file_is_named(study):
    assert cli_json("verify")["ok"]
    for path in list((study.home / "artifacts").rglob("*.*")):
        name, original = path.relative_to(study.home).as_posix(), path.read_bytes()
        path.write_bytes(original[:-1] + bytes([original[-1] ^ 1]))
        assert_named(f"{name} was changed", "latest", "--offline")
        path.unlink()
        assert_named(f"{name} is missing", "--offline")
        path.write_bytes(original)
    assert cli("verify", "latest").status == 0


def test_a_changed_file_is_not_read_exported_or_reproduced(study):
    next(study.home.glob("artifacts/*/artifacts/set.parquet")).write_bytes(b"x")
    with pytest.raises(RecordError, match="set.parquet"):
        len(imf.load_run().sets)
    assert [cli(command, "latest").status for command in ("export", "reproduce")] == [4, 4]


def test_an_added_file_is_named_and_stands_in_nobodys_way(study):
    child = imf.load_run().manifest["sets"][0]
    for name in (
        f"{study.run_id}/artifacts/better.html",
        f"{child}/artifacts/more/set.parquet",
        "data/0.csv",
    ):
        (path := study.home / "artifacts" / name).parent.mkdir(exist_ok=True)
        path.write_text("added")
        assert_named(f"{name} was added", "--offline")
    assert cli("export", "latest").status == 0


def test_every_edit_of_the_ledger_or_its_head_is_named(study):
    ledger, head = study.home / "ledger.jsonl", study.home / "ledger.head"
    lines = ledger.read_bytes().splitlines(keepends=True)
    for position, entry in enumerate(map(json.loads, lines)):
        for key in entry:
            for edited in (entry | {key: "abcd"}, {k: v for k, v in entry.items() if k != key}):
                ledger.write_bytes(
                    b"".join([*lines[:position], canonical(edited), b"\n", *lines[position + 1 :]])
                )
                assert_named("ledger", "--offline")
    ledger.write_bytes(b"".join(lines))
    for edit in ({"number": 0}, {"number": 1}, {"number": 3}, {"hash": "0"}, {"format": 99}):
        original = head.read_text()
        head.write_text(json.dumps(json.loads(original) | edit))
        assert_named("ledger", "--offline")
        head.write_text(original)
    ledger.write_bytes(lines[0])
    head.unlink()
    assert_named("ledger.head is missing", "--offline")
    ledger.unlink()
    assert_named("removed from the ledger", "--offline")


def test_a_moved_workspace_still_verifies_reproduces_serves_artifacts_and_runs(study, tmp_path, monkeypatch):
    from imputeflow.record.store.workspace import Workspace
    from imputeflow.record.tracking.tracker import Tracker

    assert cli("verify").status == 0
    moved = shutil.move(study.home, tmp_path / "another place (100%) é")
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(moved))
    assert cli("verify").status == 0 and cli("reproduce", "latest").status == 0
    client = Tracker(Workspace.at()).client
    later = imf.run(write_plan(study.folder, imputation={"seed": 8}))
    for run_id in (study.run_id, later.run_id):
        assert "report.html" in {each.path for each in client.list_artifacts(run_id)}
    assert cli("verify").status == 0 and not study.home.exists()


def test_an_export_verifies_and_reproduces_without_the_workspace(study, tmp_path):
    fills = fills_of(imf.load_run())
    archive = Path(cli_json("export", "latest", "--out", tmp_path)["path"])
    shutil.rmtree(study.home)
    assert cli_json("verify", archive)["mlflow_checked"] is False
    assert cli_json("reproduce", archive)["identical"] and fills_of(imf.load_run(archive)) == fills
    assert len(imf.load_run(archive).sets[0]) == 60

    def repacked(change):
        with zipfile.ZipFile(archive) as source, zipfile.ZipFile(tmp_path / "edited.zip", "w") as target:
            for name, content in change({name: source.read(name) for name in source.namelist()}).items():
                target.writestr(name, content)
        return tmp_path / "edited.zip"

    results = f"artifacts/{study.run_id}/artifacts/results.json"
    assert_named("results.json was changed", repacked(lambda files: files | {results: b"{}"}))
    assert_named("better.html was added", repacked(lambda files: files | {"better.html": b""}))
    assert_named(
        "edited", repacked(lambda f: f | {"ledger.jsonl": f["ledger.jsonl"].replace(b"first", b"last")})
    )
    assert_named(
        "that started run", repacked(lambda f: f | {"ledger.jsonl": f["ledger.jsonl"].split(b"\n", 1)[1]})
    )
    assert_named("not an export", repacked(lambda files: {}))
    archive.write_bytes(archive.read_bytes()[:5000])
    assert_named("damaged", archive)


def test_an_approval_needs_a_key_and_an_intact_run_and_travels_with_the_export(study, tmp_path):
    key = tmp_path / "keys" / "reviewer"
    assert cli("approve", "latest").status == 2
    assert cli("keygen", key).status == 0
    assert key.stat().st_mode & 0o077 == 0 or sys.platform == "win32"  # There it has an access list.
    assert cli("keygen", key).status == 2
    assert (
        cli("approve", "latest", "--key", key, "--name", "Study statistician", "--meaning", "reviewed").status
        == 0
    )
    cli("export", "latest", "--out", tmp_path / "run.zip")
    (approval,) = cli_json("verify", tmp_path / "run.zip")["runs"][0]["approvals"]
    assert (approval["signer"], approval["meaning"]) == ("Study statistician", "reviewed")
    assert approval["key"] == Path(f"{key}.pub").read_text().strip()

    def forged(name, edit):
        """Each entry has a true hash, and a gap parts the run's ending from its approval."""
        with zipfile.ZipFile(tmp_path / "run.zip") as source:
            files = {each: source.read(each) for each in source.namelist()}
        entries = [json.loads(line) for line in files["ledger.jsonl"].splitlines()][1:]
        entries[0] |= {"number": 1, "previous": "0" * 64}
        edit(files, *entries[:2])
        for entry in (each for each in entries if not each["key"]):
            entry["hash"] = digest({k: v for k, v in entry.items() if k not in ("hash", "signature")})
        files["ledger.jsonl"] = b"".join(canonical(entry) + b"\n" for entry in entries)
        with zipfile.ZipFile(tmp_path / "forged.zip", "w") as target:
            for each, content in files.items():
                target.writestr(each, content)
        assert_named(name, tmp_path / "forged.zip")

    def another_manifest(files, ending, approval):
        manifest = f"artifacts/{study.run_id}/artifacts/manifest.json"
        files[manifest] = files[manifest].replace(b"the first cut", b"the final cut")
        ending["manifest_sha256"] = hashlib.sha256(files[manifest]).hexdigest()

    with (
        zipfile.ZipFile(tmp_path / "run.zip") as source,
        zipfile.ZipFile(tmp_path / "cut.zip", "w") as target,
    ):
        for name in source.namelist():
            content = source.read(name)
            target.writestr(
                name, b"".join(content.splitlines(True)[:-1]) if name == "ledger.jsonl" else content
            )
    assert_named("entry 4 was removed", tmp_path / "cut.zip")
    forged("was given to another record", another_manifest)
    forged("approval in ledger entry 3 is not signed", lambda _, __, approval: approval.update(key=None))
    forged("its manifest does not", lambda _, ending, __: ending.update(kind="rejected"))
    assert_named("entry 1, 2 is not signed", "latest", "--key", f"{key}.pub")
    (study.files / "report.html").write_text("edited")
    assert cli("approve", "latest", "--key", key).status == 4


def test_a_run_says_whether_it_followed_the_locked_plan(study):
    sections = {"name": "locked", "data": {"path": "cuts/*.csv"}}
    assert cli("lock", write_plan(study.folder, **sections), "--reason", "before unblinding").status == 0
    Path("cuts").mkdir()
    shutil.copy2("table.csv", "cuts/first.csv")
    assert "This run followed the locked plan" in imf.run(study.plan).report.read_text("utf-8")
    run = imf.run(write_plan(study.folder, **sections, analyses={"primary": {"formula": "y ~ x"}}))
    assert run.manifest["lock"]["deviations"] == ['analyses.primary.formula: "y ~ x + w" -> "y ~ x"']
    assert "deviates from the locked plan" in run.report.read_text("utf-8")
    assert "analyses.primary.formula" in run.report.read_text("utf-8")
    (study.home / "artifacts" / run.manifest["lock"]["file"]).write_text("{}")
    assert_named("artifacts/plans/")


def test_a_plan_keeps_the_methods_of_its_lock_until_it_is_locked_again(study, monkeypatch):
    plan = write_plan(study.folder)
    with monkeypatch.context() as earlier:
        earlier.setitem(DEFAULT_METHODS, "continuous", "normal")
        assert cli("lock", plan).status == 0
    kept = Job(load_plan(plan), plan, Workspace.at()).plan.imputation
    assert kept.options["defaults"] == {"continuous": "normal"}
    assert '{"continuous": "normal"} -> not set' in " ".join(cli("lock", plan).out.split())
    assert "defaults" not in Job(load_plan(plan), plan, Workspace.at()).plan.imputation.options
    assert "newer defaults" not in cli("lock", plan).out
