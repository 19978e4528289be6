import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from imputeflow.errors import UsageError
from imputeflow.record.audit.verify import verify
from imputeflow.record.store.files import NewerFormatError, canonical, digest
from imputeflow.record.store.ledger import Ledger, find_run, runs_in
from imputeflow.record.store.record import Record
from imputeflow.record.store.signing import generate_key
from imputeflow.record.store.workspace import Workspace


@pytest.fixture
def workspace(tmp_path):
    return Workspace.at(tmp_path / "home").create()


def filled(workspace):
    ledger = Ledger(workspace)
    for run_id in ("aa11", "aa22"):
        ledger.append("started", "study", run_id=run_id, reason="because")
        ledger.append("failed", "study", run_id=run_id)
    return ledger


def rewrite(ledger, change):
    """What someone who knows the format, but has no key, can do: change entries and chain them anew."""
    previous, lines = "0" * 64, []
    for entry in ledger.entries():
        signature = entry.pop("signature")
        del entry["hash"]
        entry = change(entry) | {"previous": previous}
        previous = digest(entry)
        lines.append(canonical(entry | {"hash": previous, "signature": signature}) + b"\n")
    ledger.path.write_bytes(b"".join(lines))
    ledger.path.with_suffix(".head").write_text(json.dumps({"number": len(lines), "hash": previous}))


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda a, b, c, d: [a, b, c.replace(b"because", b"b"), d], "entry 3 (started, aa22) was edited"),
        (
            lambda a, b, c, d: [a, b.replace(b'"format":', b'"format":9'), c, d],
            "entry 2 (failed, aa11) was edited",
        ),
        (lambda a, b, c, d: [a, b"nonsense\n", c, d], "line 2"),
        (lambda a, b, c, d: [a, c, d], "entry 2 was removed"),
        (lambda a, b, c, d: [b, c, d], "entry 1 was removed"),
        (lambda a, b, c, d: [a, b, c], "entry 4 was removed"),
        (lambda a, b, c, d: [a, b, c, d[:50]], "entry 4 was removed"),
        (lambda a, b, c, d: [], "entry 1, 2, 3, 4 was removed"),
        (lambda a, b, c, d: [a, c, b, d], "entry 2 (failed, aa11) is out of order"),
        (lambda a, b, c, d: [a, b, b, c, d], "entry 2 (failed, aa11) is out of order"),
    ],
)
def test_damage_is_named_and_a_later_entry_does_not_hide_it(workspace, damage, named):
    ledger = filled(workspace)
    assert ledger.problems() == []
    ledger.path.write_bytes(b"".join(damage(*ledger.path.read_bytes().splitlines(keepends=True))))
    assert named in "\n".join(ledger.problems())
    ledger.append("started", "study", run_id="cc")
    assert named in "\n".join(ledger.problems())


def test_a_lost_head_is_named(workspace):
    ledger = filled(workspace)
    ledger.path.with_suffix(".head").unlink()
    assert "ledger.head is missing" in ledger.problems()[0]


def test_a_rewritten_unsigned_chain_shows_only_against_a_head_kept_elsewhere(workspace):
    ledger = filled(workspace)
    head = verify(Record(workspace))["head"]
    ledger.append("started", "study", run_id="cc")
    assert verify(Record(workspace), head=head)["ok"]
    rewrite(ledger, lambda entry: entry | {"user": "another"})
    assert verify(Record(workspace))["ok"] and not verify(Record(workspace), head=head)["ok"]


def test_a_signed_chain_cannot_be_rewritten_stripped_or_signed_by_a_stranger(
    workspace, tmp_path, monkeypatch
):
    monkeypatch.setenv("IMPUTEFLOW_SIGNING_PASSPHRASE", "correct horse")
    trusted, stranger = generate_key(tmp_path / "ours"), generate_key(tmp_path / "theirs")
    monkeypatch.setenv("IMPUTEFLOW_SIGNING_KEY", str(tmp_path / "ours"))
    ledger = filled(workspace)
    assert (
        verify(Record(workspace), keys=[trusted])["ok"]
        and not verify(Record(workspace), keys=[stranger])["ok"]
    )
    rewrite(ledger, lambda entry: entry | {"user": "another"})
    assert "false signature" in verify(Record(workspace))["problems"][0]
    rewrite(ledger, lambda entry: entry | {"key": None})
    assert "not signed by a key" in verify(Record(workspace), keys=[trusted])["problems"][-1]
    monkeypatch.setenv("IMPUTEFLOW_SIGNING_PASSPHRASE", "wrong")
    with pytest.raises(UsageError, match="signing key cannot be read"):
        ledger.append("started", "study", run_id="cc")


def test_an_append_that_is_cut_short_leaves_the_ledger_whole(workspace):
    resource = pytest.importorskip("resource")
    ledger = filled(workspace)
    before, limits = ledger.path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 40, limits[1]))
    try:
        with pytest.raises(OSError):
            ledger.append("started", "study", run_id="cc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ledger.path.read_bytes() == before
    ledger.path.write_bytes(before + b'{"format":1,"ha')
    assert ledger.problems() == []
    assert ledger.append("started", "study", run_id="cc")["number"] == 5 and ledger.problems() == []


def test_writers_at_once_make_one_chain(workspace):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: Ledger(workspace).append("started", "study", run_id=str(i)), range(20)))
    assert len(Ledger(workspace).entries()) == 20 and Ledger(workspace).problems() == []


def test_a_run_is_named_by_id_prefix_or_latest(workspace):
    runs = runs_in(filled(workspace).entries())
    assert [find_run(runs, name)["run_id"] for name in ("aa11", "aa1", "latest")] == ["aa11", "aa11", "aa22"]
    for name, message in (("aa", "several runs"), ("b", "no run"), ("", "no run")):
        with pytest.raises(UsageError, match=message):
            find_run(runs, name)


def test_a_newer_ledger_or_workspace_is_refused(workspace):
    ledger = filled(workspace)
    rewrite(ledger, lambda entry: entry | {"format": 99})
    with pytest.raises(NewerFormatError, match="Upgrade"):
        ledger.append("started", "study", run_id="cc")
    (workspace.home / "workspace.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(NewerFormatError, match="Upgrade"):
        Workspace.at(workspace.home)


@pytest.mark.skipif(sys.platform == "win32", reason="It has access lists, which Wine does not enforce")
def test_a_new_workspace_is_private(workspace):
    assert workspace.home.stat().st_mode & 0o077 == 0
