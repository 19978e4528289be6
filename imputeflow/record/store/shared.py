"""A study whose ledger is on a team's server. The workspace holds a copy of that ledger, in `studies/`.

Such a ledger is the study's alone. Each of its own entries has the ledger's id as `study`. Before those it may have
the entries that the study had in the workspace which began it. They keep their numbers, so they have gaps, and the
first of its own entries has the digest of their hashes as `adopted`.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from imputeflow.errors import ImputeflowError, RecordError
from imputeflow.record.store.files import canonical, digest, read_json, write_json, writing
from imputeflow.record.store.ledger import ENDINGS, Entry, Ledger, runs_in
from imputeflow.record.store.server import HeldLedger
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.upgrade import public_problem


class RunTakenError(RecordError):
    """The ledger has another ending for this run."""


class SharedLedger(Ledger):
    def __init__(self, workspace: Workspace, name: str, ledger_id: str) -> None:
        self.name, self.id = name, ledger_id
        self.folder = workspace.home / "studies" / f"{slug(name)}-{digest(ledger_id)[:8]}"
        super().__init__(workspace, self.folder)

    @property
    def is_reachable(self) -> bool:
        server = self._workspace.server
        return server is not None and server.ledger_ids.get(self.name) == self.id

    @property
    def has_begun(self) -> bool:
        return any("study" in entry for entry in self.entries())

    def take_up(self, held: HeldLedger, address: str) -> list[str]:
        """Copy what the server has added. Returns what is wrong, if the server has not only added."""
        lines = self._lines()
        if held.lines[: len(lines)] != lines:
            return [
                f"the ledger of '{self.name}' on the server does not continue its copy in {self.folder}: "
                "one of them was rewritten or cut short"
            ]
        if len(held.lines) > len(lines):
            self._keep(held.lines, address)
        return held.problems

    def _keep(self, lines: list[bytes], address: str) -> None:
        self._workspace.folder("studies")
        write_json(self.folder / "study.json", {"name": self.name, "id": self.id, "address": address})
        with writing(self.path) as partial:
            partial.write_bytes(b"".join(line + b"\n" for line in lines))

    def _head(self) -> Entry:
        """The server has the whole ledger, so the copy needs no head of its own."""
        return next(reversed(self.entries()), None) or super()._head()

    def _first_number(self) -> int:
        entries = self.entries()
        return 1 + max((entry["number"] for entry in entries if "study" not in entry), default=0)

    def problems(self, excerpt: bool = False) -> list[str]:
        entries, found = self.entries(), super().problems()
        adopted = [entry["hash"] for entry in entries if "study" not in entry]
        own = entries[len(adopted) :]
        if own and own[0].get("adopted") != digest(adopted):
            found.append("an entry at the beginning of the ledger was removed or added")
        if any(each.get("study") != self.id for each in own) or any(
            each["name"] != self.name for each in entries
        ):
            found.append("the ledger has an entry of another study")
        return [f"in '{self.name}', {problem}" for problem in found]

    def next_entry(self, kind: str, name: str, key_path: Path | None = None, **fields: Any) -> Entry:
        if not self.has_begun:
            fields["adopted"] = digest([entry["hash"] for entry in self.entries()])
        return super().next_entry(kind, name, key_path, study=self.id, **fields)

    def append(self, kind: str, name: str, key_path: Path | None = None, **fields: Any) -> Entry:
        """The server gives each position to one writer. Whoever loses takes up that entry, and chains to it."""
        with self._workspace.lock("ledger"):
            while True:
                if kind in ENDINGS and (ending := self._ending_like(kind, fields)):
                    return ending
                adopted = self._next_to_adopt()
                entry = adopted or self.next_entry(kind, name, key_path, **fields)
                if self._add(entry) and not adopted:
                    return entry

    def _add(self, entry: Entry) -> bool:
        server, lines = self._workspace.server, self._lines()
        assert server
        if entry["kind"] == "locked":
            server.upload(self.id, self._workspace.artifact(entry["file"]))
        if server.add_line(self.id, len(lines) + 1, canonical(entry)):
            self._keep([*lines, canonical(entry)], server.address)
            return True
        _require_none(_refresh(self._workspace, self.name)[self.name] + self.problems())
        if len(self._lines()) == len(lines):
            raise RecordError(f"The server refuses the next entry of the ledger of '{self.name}'.")
        return False

    def _ending_like(self, kind: str, fields: dict[str, Any]) -> Entry | None:
        """This very ending, where an earlier attempt was taken and its answer was lost."""
        endings = (entry for entry in self.entries() if entry["kind"] in ENDINGS)
        ending = next((entry for entry in endings if entry.get("run_id") == fields["run_id"]), None)
        if ending and (ending["kind"], ending.get("manifest_sha256")) != (
            kind,
            fields.get("manifest_sha256"),
        ):
            raise RunTakenError(
                f"Another worker has recorded run {fields['run_id']} as {ending['kind']}, after this one had "
                "given no sign of life. Run it again."
            )
        return ending

    def _next_to_adopt(self) -> Entry | None:
        """What the workspace knew of the study comes first, unless another workspace has begun the ledger."""
        if self.has_begun:
            return None
        own, held = Ledger(self._workspace), self.entries()
        # A cause that an older format recorded may quote cells, and so stays here with its run.
        private = {
            run["run_id"] for run in runs_in(own.entries()) if public_problem(run) != run.get("problem")
        }
        known = [
            entry
            for entry in own.entries()
            if entry["name"] == self.name
            and entry["kind"] != "compared"
            and entry.get("run_id") not in private
        ]
        if known[: len(held)] != held or len(known) == len(held):
            return None
        if not held:
            _require_none(own.problems())
        return known[len(held)]


def _require_none(problems: list[str]) -> None:
    if problems:
        raise RecordError("\n- ".join(["The record does not verify:", *problems]))


def _copies(workspace: Workspace, name: str | None) -> dict[SharedLedger, str]:
    """Each with the address that it came from."""
    copies = {}
    for note in sorted(workspace.home.glob(f"studies/{slug(name) if name else ''}*/study.json")):
        try:
            about = read_json(note)
            copies[SharedLedger(workspace, about["name"], about["id"])] = str(about["address"])
        except (ValueError, KeyError):
            raise RecordError(f"{note} is damaged. Delete its folder, which the server has too.") from None
    return copies


def shared_ledgers(workspace: Workspace, name: str | None = None) -> list[SharedLedger]:
    """Those that the workspace has a copy of: one study's, or all."""
    return list(_copies(workspace, name))


def refresh(workspace: Workspace, name: str | None = None) -> dict[str, list[str]]:
    """Take up what the server has of one study, or of all. Returns each study's problems."""
    if workspace.server is None:
        return {}
    with workspace.lock_to_read("ledger"):
        return _refresh(workspace, name)


def _refresh(workspace: Workspace, name: str | None) -> dict[str, list[str]]:
    server, problems = workspace.server, defaultdict[str, list[str]](list)
    assert server
    for held in server.ledgers(name):
        if held.lines:
            workspace.create()
        problems[held.name] += SharedLedger(workspace, held.name, held.id).take_up(held, server.address)
    for copy, address in _copies(workspace, name).items():
        if address == server.address and not copy.is_reachable:
            problems[copy.name].append(
                f"the server has lost the ledger of '{copy.name}', of which {copy.folder} is a copy"
            )
    return problems


def ledger_of(workspace: Workspace, name: str) -> Ledger:
    """Where the study's next entry goes: to the server if there is one."""
    if workspace.server is None:
        return Ledger(workspace)
    problems = refresh(workspace.create(), name)[name]
    _require_none(problems)
    ledger = SharedLedger(workspace, name, workspace.server.open_ledger(name))
    _require_none(ledger.problems())
    return ledger


def ledger_holding(workspace: Workspace, run: Entry) -> Ledger:
    """Where a later entry about this run belongs."""
    for ledger in shared_ledgers(workspace, run["name"]):
        if any(entry.get("run_id") == run["run_id"] for entry in ledger.entries()):
            return ledger
    return Ledger(workspace)


def merged(ledgers: Iterable[Ledger]) -> list[Entry]:
    """Their entries by time, each ledger's in its own order, and an adopted one once."""
    own, *others = (ledger.entries() for ledger in ledgers)
    if not others:
        return own
    entries = heapq.merge(own, *others, key=lambda entry: entry["time"])
    return list({entry["hash"]: entry for entry in entries}.values())


def entries_of_study(workspace: Workspace, name: str) -> list[Entry]:
    """Those that decide the study's next run, as the workspace last saw them.

    On a server, that is the server's ledger. What someone ran or locked under that name without the server is no
    part of it. Only a failure is, which could not be written there.
    """
    own, copies = Ledger(workspace), shared_ledgers(workspace, name)
    shared = next((each for each in copies if each.is_reachable and each.has_begun), None)
    entries = [entry for entry in merged([own, *([shared] if shared else copies)]) if entry["name"] == name]
    if shared is None:
        return entries
    held = {entry["hash"] for entry in shared.entries()}
    apart = {each.get("run_id") for each in entries if each["kind"] == "started" and each["hash"] not in held}
    return [
        entry
        for entry in entries
        if entry["hash"] in held or (entry["kind"] in ENDINGS and entry.get("run_id") not in apart)
    ]


def append_ending(workspace: Workspace, status: str, name: str, **fields: Any) -> None:
    """Of a run that failed, which may be because the server is away. The workspace's own ledger then takes it."""
    with suppress(RunTakenError):
        try:
            ledger_of(workspace, name).append(status, name, **fields)
        except ImputeflowError as error:
            if workspace.server is None or isinstance(error, RunTakenError):
                raise
            Ledger(workspace).append(status, name, **fields)
