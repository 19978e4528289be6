"""What leaves a workspace: only from a record that verifies, tied to it, and for its owner alone."""

import json
import os
import stat
import sys
import zipfile
from functools import partial
from pathlib import Path

import pytest

import imputeflow as imf
from imputeflow.errors import RecordError
from imputeflow.record.store.files import FORMAT, canonical, digest
from tests.flows.support import ROOT, cli, cli_json, write_plan

FORMS = {
    "adam": ("admi.xpt", "admi.json"),
    "ard": ("ard.csv", "ard.json"),
    "tables": ("t.rtf", "t.docx"),
    "mice": ("long.csv",),
    "stata": ("long.dta",),
}


@pytest.fixture
def released(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parents[1] / "study-a914fc4.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(tmp_path / ".imputeflow"))


def edit_the_ledger(study):
    ledger = study.home / "ledger.jsonl"
    ledger.write_bytes(ledger.read_bytes().replace(b"the first cut", b"the final cut"))


def edit_a_file_that_nothing_reads(study):
    next(study.home.glob("artifacts/*/artifacts/diagnostics.json")).write_text("{}")


@pytest.mark.parametrize("damage", [edit_the_ledger, edit_a_file_that_nothing_reads])
def test_nothing_is_shown_or_exported_from_a_record_that_does_not_verify(study, damage):
    assert cli("dashboard", "--out", "site").status == 0
    assert 'class="key"' in Path("site/index.html").read_text("utf-8")
    damage(study)
    with pytest.raises(RecordError):
        imf.load_run()
    for form in ("zip", "mice", "ard", "tables"):
        assert cli("export", "latest", "--format", form, "--out", "out").status == 4
    history = cli("history")
    assert history.status == 4 and "finished" not in history.out
    assert cli("diff", "latest", "latest").status == 4 and not Path("out").exists()
    cli("dashboard", "--out", "site")
    page = Path("site/index.html").read_text("utf-8")
    assert (
        "does not verify" in page and 'class="key"' not in page and not list(Path("site/reports").iterdir())
    )
    again = cli("run", study.plan)
    assert study.run_id not in again.out and again.status == (4 if damage is edit_the_ledger else 0)


def test_the_dashboard_replaces_an_edited_report(study):
    cli("dashboard", "--out", "site")
    (copy,) = Path("site/reports").iterdir()
    copy.write_text("edited")
    cli("dashboard", "--out", "site")
    assert copy.read_bytes() == imf.load_run().report.read_bytes()


def test_each_export_is_traced_to_its_run_and_an_edit_is_found(study):
    plan = write_plan(
        study.folder,
        data={"path": str(ROOT / "configs/data/zhang_pmdd.csv"), "id": "obs"},
        trial={"outcome": ["cycle1", "cycle2"], "arm": "trt", "reference": "P"},
        analyses={"primary": {"model": "ancova"}},
        submission={
            "study": "=1+1",
            "parameter": {"code": "P1", "name": "Score"},
            "labels": {"AVAL": "=2+2"},
        },
    )
    run_id = imf.run(plan).run_id
    for form, names in FORMS.items():
        for path in map(Path, names):
            assert cli("export", "latest", "--format", form, "--out", path).status == 0
            moved = path.rename(f"moved-{path}")
            found = cli_json("verify", moved, "--offline")["file"]
            assert found["run_id"] == run_id and found["unchanged"]
            moved.write_bytes(moved.read_bytes() + b" ")
            # The stacked sets have no room for the run's id, and are known by their file's name.
            edited = moved.rename(path) if form in ("mice", "stata") else moved
            done = cli("verify", edited, "--offline")
            assert done.status == 4 and f"not as it was exported from run {run_id}" in done.err
    assert "is unchanged since it was exported" in cli("verify", "admi-variables.csv", "--offline").out
    assert ",'=2+2," in Path("admi-variables.csv").read_text()
    Path("other.csv").write_text("a,b\n")
    assert "is no export" in cli("verify", "other.csv").err
    assert cli_json("verify")["ok"] and len(cli_json("history")) == 2


def test_an_earlier_releases_zip_says_what_it_cannot_show(released):
    assert "cannot show that no approval was left out" in cli("verify", "run.zip").out
    cli("export", "latest", "--out", "again.zip")
    assert cli_json("verify", "again.zip")["all_approvals_shown"]


def with_entries(change):
    """The zip as someone without a key can rewrite it."""
    with zipfile.ZipFile("run.zip") as source, zipfile.ZipFile("cut.zip", "w") as target:
        entries = change([json.loads(line) for line in source.read("ledger.jsonl").splitlines()])
        for name in set(source.namelist()) - {"ledger.jsonl", "ledger.head"}:
            target.writestr(name, source.read(name))
        target.writestr("ledger.jsonl", b"".join(canonical(entry) + b"\n" for entry in entries))
        head = {key: entries[-1][key] for key in ("number", "hash")}
        target.writestr("ledger.head", json.dumps(head | {"format": FORMAT}))
    return "cut.zip"


def test_no_approval_can_be_cut_from_a_zip(study, monkeypatch):
    cli("keygen", "key")
    monkeypatch.setenv("IMPUTEFLOW_SIGNING_KEY", "key")
    imf.run(study.plan, force=True)
    for meaning in ("NOT approved", "approved"):
        cli("lock", write_plan(study.folder, "other.yaml", name="another study"))
        head = cli_json("approve", "latest", "--meaning", meaning)["hash"]
    cli("export", "latest", "--out", "run.zip")
    assert cli("verify", "run.zip", "--key", "key.pub", "--head", head).status == 0
    assert b"another study" not in zipfile.ZipFile("run.zip").read("ledger.jsonl")

    def closed_anew(entries):
        closing = {key: value for key, value in entries[-1].items() if key not in ("hash", "signature")}
        closing |= {"key": None, "earlier": digest([entry["hash"] for entry in entries[:2]])}
        return [*entries[:2], closing | {"hash": digest(closing), "signature": None}]

    assert cli("verify", with_entries(lambda entries: entries[:2] + entries[3:])).status == 4
    assert cli("verify", with_entries(lambda entries: entries[:2])).status == 4
    assert cli("verify", with_entries(closed_anew), "--key", "key.pub").status == 4

    monkeypatch.delenv("IMPUTEFLOW_SIGNING_KEY")
    printed = cli("export", "latest", "--out", "run.zip").err
    assert cli("verify", "latest", "--key", "key.pub").status == 0
    assert cli("verify", "run.zip", "--key", "key.pub").status == 4
    assert cli("verify", "run.zip", "--key", "key.pub", "--head", printed.split()[1]).status == 0


def open_to_others(folder):
    for path in folder.iterdir():
        if stat.S_IMODE(path.stat().st_mode) & 0o077:
            yield from open_to_others(path) if path.is_dir() else [path]


@pytest.mark.skipif(sys.platform == "win32", reason="It has access lists, which Wine does not enforce")
def test_every_file_is_private_in_a_folder_that_is_open(study, request):
    request.addfinalizer(partial(os.umask, os.umask(0o022)))
    (shared := Path("shared")).mkdir()
    (shared / "notes.txt").write_text("notes")
    home = ("--home", shared)
    assert cli("run", study.plan, "--out", shared, *home).status == 0
    assert cli("dashboard", "--out", shared, *home).status == 0
    assert cli("init", "table.csv", "--out", shared).status == 0
    for form in ("zip", "mice", "ard", "tables"):
        assert cli("export", "latest", "--format", form, "--out", shared, *home).status == 0
    # The head is a number and a hash.
    assert {path.name for path in open_to_others(shared)} == {"notes.txt", "ledger.head"}
    assert stat.S_IMODE(shared.stat().st_mode) == 0o755
    study.home.chmod(0o755)
    cli("lock", study.plan)
    assert stat.S_IMODE(study.home.stat().st_mode) == 0o700
