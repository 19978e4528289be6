"""The ledger: an append-only list of runs, locks, approvals and exports, each entry chained to the one before.

An entry is one line of canonical JSON. `hash` is the SHA-256 of the entry without `hash` and
`signature`, and `signature` signs those same bytes. `ledger.head` repeats the last number and hash,
so that a ledger which lost its end is noticed. An entry about a run also has `earlier`, the digest of the
hashes of that run's earlier entries: an export holds one run's entries alone, and none can be left out of it.
"""

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from imputeflow.errors import UsageError, name_some
from imputeflow.record.store.files import (
    FORMAT,
    NewerFormatError,
    canonical,
    digest,
    read_json,
    require_known_format,
    utc_now,
    write_json,
)
from imputeflow.record.store.signing import is_signed_by, public_half, signing_key
from imputeflow.record.store.workspace import Workspace
from imputeflow.results import plain
from imputeflow.system import BINARY, create_private, current_user, is_writable

Entry = dict[str, Any]
ENDINGS = ("finished", "rejected", "failed", "interrupted")
_ORIGIN: Entry = {"number": 0, "hash": "0" * 64}
_FIELD_TYPES = {"number": int, "previous": str, "hash": str, "kind": str, "time": str, "name": str}


def _signed_part(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if key not in ("hash", "signature")}


def _has_its_signature(entry: Entry) -> bool:
    """The hash does not cover the signature, so an unsigned entry must have none."""
    if not entry.get("key"):
        return entry.get("signature", "") is None
    return is_signed_by(entry["key"], entry.get("signature", ""), canonical(_signed_part(entry)))


def _parse(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        is_intact = isinstance(entry, dict) and entry.get("hash") == digest(_signed_part(entry))
    except (ValueError, RecursionError):
        return None
    if not isinstance(entry, dict):
        return None
    # An entry whose hash is broken was edited, whatever format it claims.
    if is_intact:
        require_known_format(entry, "The ledger")
    return entry if all(isinstance(entry.get(key), kind) for key, kind in _FIELD_TYPES.items()) else None


class Ledger:
    def __init__(self, workspace: Workspace, folder: Path | None = None) -> None:
        self._workspace = workspace
        self.path = (folder or workspace.home) / "ledger.jsonl"
        self._head_path = self.path.with_suffix(".head")

    @property
    def is_reachable(self) -> bool:
        """Whether an entry can be added from here."""
        return is_writable(self._workspace.home)

    def _lines(self) -> list[bytes]:
        lines = self.path.read_bytes().split(b"\n") if self.path.exists() else [b""]
        # What follows the last line end is nothing, or an append that a crash cut short.
        return lines if _parse(lines[-1]) else lines[:-1]

    def _head(self) -> Entry:
        try:
            head = read_json(self._head_path)
            return {"number": int(head["number"]), "hash": str(head["hash"])}
        # Where a later release wrote it, the entries say so too.
        except (OSError, ValueError, KeyError, TypeError, OverflowError, NewerFormatError):
            return _ORIGIN

    def _first_number(self) -> int:
        """From which no entry may be lacking."""
        return 1

    def entries(self) -> list[Entry]:
        return [entry for line in self._lines() if (entry := _parse(line))]

    def next_entry(self, kind: str, name: str, key_path: Path | None = None, **fields: Any) -> Entry:
        """The entry that would follow the last one. Nothing is written."""
        key, lines = signing_key(key_path), self._lines()
        # After a cut, chain from the head: the gap then stays visible.
        last = max([self._head(), *filter(None, map(_parse, lines[-1:]))], key=lambda each: each["number"])
        if run_id := fields.get("run_id"):
            candidates = (_parse(line) for line in lines if run_id.encode() in line)
            fields["earlier"] = digest(
                [each["hash"] for each in candidates if each and each.get("run_id") == run_id]
            )
        entry: Entry = plain(fields) | {
            "format": FORMAT,
            "number": last["number"] + 1,
            "previous": last["hash"],
            "time": utc_now(),
            "user": current_user(),
            "kind": kind,
            "name": name,
            "key": public_half(key) if key else None,
        }
        return entry | {"hash": digest(entry), "signature": key.sign(canonical(entry)).hex() if key else None}

    def append(self, kind: str, name: str, key_path: Path | None = None, **fields: Any) -> Entry:
        with self._workspace.lock("ledger"):
            entry, lines = self.next_entry(kind, name, key_path, **fields), self._lines()
            if not lines and not self._head_path.exists():  # So that no sound ledger is ever without it.
                write_json(self._head_path, _ORIGIN)
            self._write(b"\n" * bool(lines) + canonical(entry) + b"\n", len(b"\n".join(lines)))
            with suppress(OSError):  # The entry stands. A head that lags is no fault.
                write_json(self._head_path, {"number": entry["number"], "hash": entry["hash"]})
        return entry

    def _write(self, data: bytes, offset: int) -> None:
        create_private(self.path)
        descriptor = os.open(self.path, os.O_WRONLY | BINARY)
        try:
            written = 0
            os.lseek(descriptor, offset, os.SEEK_SET)
            while written < len(data):
                written += os.write(descriptor, data[written:])
            os.ftruncate(descriptor, offset + written)
            os.fsync(descriptor)
        except OSError:
            os.ftruncate(descriptor, min(offset + bool(offset), os.fstat(descriptor).st_size))
            raise
        finally:
            os.close(descriptor)

    def problems(self, excerpt: bool = False) -> list[str]:
        """Every edited, removed or reordered entry. An export holds an excerpt, which may have gaps.

        An excerpt may also be of two ledgers: a run's, and that of the lock which it followed.
        """
        found, head, hashes = [], self._head(), {}
        last_of: dict[str, Entry] = {}
        of_run: dict[str, list[str]] = defaultdict(list)
        for position, line in enumerate(self._lines(), 1):
            entry = _parse(line)
            if entry is None:
                found.append(f"ledger line {position} is not an entry: it was edited")
                continue
            label = f"ledger entry {entry['number']} ({entry['kind']}, {entry.get('run_id', entry['name'])})"
            if entry["hash"] != digest(_signed_part(entry)) or line != canonical(entry):
                found.append(f"{label} was edited")
            elif not _has_its_signature(entry):
                found.append(f"{label} has a false signature")
            chain = str(entry.get("study")) if excerpt else ""
            previous = last_of.get(chain, _ORIGIN)
            if entry["number"] <= previous["number"]:
                found.append(f"{label} is out of order: it follows entry {previous['number']}")
            elif entry["number"] == previous["number"] + 1 and entry["previous"] != previous["hash"]:
                found.append(f"{label} does not chain to the entry before it, which was replaced")
            earlier = of_run[str(entry.get("run_id"))]
            if excerpt and "earlier" in entry and entry["earlier"] != digest(earlier):
                found.append(f"an entry of the run before {label} was removed or replaced")
            earlier.append(entry["hash"])
            last_of[chain], hashes[entry["number"]] = entry, entry["hash"]
        # An edited number may be huge, so look no further than the entries could reach.
        first = self._first_number()
        last = min(max([head["number"], *hashes]), first + len(hashes) + 1000)
        removed = [number for number in range(first, last + 1) if number not in hashes]
        if excerpt:
            removed = [head["number"]] if head["number"] not in (0, *hashes) else []
        if removed:
            found.append(f"ledger entry {name_some(removed)} was removed")
        if head is _ORIGIN and hashes and not excerpt:
            found.append("ledger.head is missing or damaged, so the ledger may have lost its end")
        if ({0: _ORIGIN["hash"]} | hashes).get(max(head["number"], 0), head["hash"]) != head["hash"]:
            found.append(f"ledger entry {head['number']} is not the one that ledger.head remembers")
        return found


def closes_a_zip(entry: Entry) -> bool:
    """An exported zip ends with the entry about its own export."""
    return (entry["kind"], entry.get("form")) == ("exported", "zip")


def runs_in(entries: Sequence[Entry]) -> list[Entry]:
    """One summary for each run, oldest first. A run with no ending has the status "unfinished"."""
    runs: dict[str, Entry] = {}
    for entry in entries:
        if not isinstance(entry.get("run_id"), str) or entry["kind"] == "exported":
            continue
        run = runs.setdefault(entry["run_id"], {"status": "unfinished", "approvals": []})
        if entry["kind"] == "approved":
            run["approvals"].append({key: entry.get(key) for key in ("signer", "meaning", "time", "key")})
            entry = {key: entry.get(key) for key in ("run_id", "name", "time", "user", "number")}
        elif entry["kind"] in ENDINGS:
            run |= {"status": entry["kind"], "ended": entry["time"], "entry_hash": entry["hash"]}
            run["format"] = entry.get("format")
        for key, value in entry.items():
            if key not in ("format", "kind", "previous", "earlier", "adopted", "hash", "signature"):
                run.setdefault(key, value)
    return list(runs.values())


def find_run(runs: Sequence[Entry], reference: str) -> Entry:
    """The run that an id, a unique prefix or `latest` names."""
    if reference == "latest":
        matches = list(runs[-1:])
    else:
        matches = [run for run in runs if reference and run["run_id"].startswith(reference.lower())]
    if not matches:
        raise UsageError(f"The ledger has no run '{reference}'. `imputeflow history` lists the runs.")
    if len(matches) > 1:
        ids = name_some(run["run_id"] for run in matches)
        raise UsageError(f"'{reference}' begins several runs: {ids}. Give more of the id.")
    return matches[0]
