"""How a recurring plan stands between its runs. None of it is part of the record: no run is made."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from filelock import Timeout

from imputeflow.errors import UsageError
from imputeflow.record.store.files import read_json, utc_now, write_json
from imputeflow.record.store.workspace import Workspace, slug

ScheduleState = Literal["running", "stopped", "died"]


def note_unchanged(workspace: Workspace, run_id: str) -> None:
    """A look after this run found nothing to do. A schedule makes too many of those for the ledger."""
    write_json(workspace.folder("unchanged") / f"{run_id}.json", {"time": utc_now()})


def unchanged_at(workspace: Workspace, run_id: str) -> str | None:
    note = workspace.home / "unchanged" / f"{run_id}.json"
    return str(read_json(note)["time"]) if note.exists() else None


def _outbox(workspace: Workspace, name: str) -> Path:
    return workspace.home / "deployed" / f"unsent-{slug(name)}.json"


def unsent_notifications(workspace: Workspace, name: str) -> dict[str, list[str]]:
    """The subject and body of the plan's last notification that failed, for each block."""
    outbox = _outbox(workspace, name)
    return dict(read_json(outbox)["blocks"]) if outbox.exists() else {}


def keep_unsent(workspace: Workspace, name: str, notifications: Mapping[str, Sequence[str]]) -> None:
    if notifications:
        workspace.folder("deployed")
        write_json(_outbox(workspace, name), {"blocks": notifications})
    else:
        _outbox(workspace, name).unlink(missing_ok=True)


@contextmanager
def serving(workspace: Workspace, name: str) -> Iterator[None]:
    """While a schedule serves the plan. Unless this block ends in order, the schedule counts as dead."""
    try:
        lock = workspace.lock_file(f"schedule-{slug(name)}").acquire(timeout=1)
    except Timeout:
        raise UsageError(
            f"A schedule of this workspace is serving '{name}' already. Stop that first."
        ) from None
    with lock:
        note = workspace.folder("deployed") / f"schedule-{slug(name)}.json"
        write_json(note, {"stopped": False})
        yield
        write_json(note, {"stopped": True})


def schedule_state(workspace: Workspace, name: str) -> ScheduleState | None:
    """None for a plan that was never scheduled here."""
    note = workspace.home / "deployed" / f"schedule-{slug(name)}.json"
    if not note.exists():
        return None
    if workspace.is_locked(f"schedule-{slug(name)}"):
        return "running"
    return "stopped" if read_json(note)["stopped"] else "died"
