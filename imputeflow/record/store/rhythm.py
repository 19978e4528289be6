"""When a scheduled plan is next due. A schedule that has fallen silent cannot say so itself."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from imputeflow.record.store.files import read_json, utc_now, write_json
from imputeflow.record.store.workspace import Workspace, slug

# One of {"seconds": ...}, {"cron": ..., "timezone": ...} and {"rrule": ..., "timezone": ...}.
Rhythm = Mapping[str, Any]
_KEY = "schedule"
# A look may come late by one period, within these bounds.
_LEAST_GRACE, _MOST_GRACE = timedelta(minutes=1), timedelta(hours=1)


def rhythm_of(schedule: Any) -> Rhythm:
    """Of one of Prefect's schedules."""
    if interval := getattr(schedule, "interval", None):
        return {"seconds": interval.total_seconds()}
    kind = "cron" if hasattr(schedule, "cron") else "rrule"
    return {kind: getattr(schedule, kind), "timezone": schedule.timezone or "UTC"}


def _file(workspace: Workspace, name: str) -> Path:
    return workspace.home / "deployed" / f"rhythm-{slug(name)}.json"


def note_look(workspace: Workspace, name: str, rhythms: Sequence[Rhythm], time: str | None = None) -> None:
    """The plan's schedules have started, or have just looked for a cut. A team's server is told too."""
    note = {"rhythms": list(rhythms), "looked": time or utc_now()}
    workspace.folder("deployed")
    write_json(_file(workspace, name), note)
    if server := workspace.server:
        server.keep_note(server.open_ledger(name), _KEY, json.dumps(note))


def _notes(workspace: Workspace, name: str) -> Iterator[dict[str, Any]]:
    if (file := _file(workspace, name)).exists():
        yield read_json(file)
    server = workspace.server
    if server and name in server.ledger_ids and (text := server.note(server.ledger_ids[name], _KEY)):
        yield json.loads(text)


def overdue_since(workspace: Workspace, name: str, looks: Iterable[str]) -> str | None:
    """The tick that was missed, if one was. `looks` are the times of the plan's runs, scheduled or not."""
    if not (note := max(_notes(workspace, name), key=lambda each: each["looked"], default=None)):
        return None
    last = datetime.fromisoformat(max(note["looked"], *looks, ""))
    missed = []
    for rhythm in note["rhythms"]:
        if due := _tick_after(last, rhythm):
            period = (_tick_after(due, rhythm) or due) - due
            if datetime.now(UTC) > due + min(max(period, _LEAST_GRACE), _MOST_GRACE):
                missed.append(due)
    return min(missed).strftime("%Y-%m-%dT%H:%M:%SZ") if missed else None


def _tick_after(time: datetime, rhythm: Rhythm) -> datetime | None:
    if "seconds" in rhythm:
        return time + timedelta(seconds=rhythm["seconds"])
    local = time.astimezone(ZoneInfo(rhythm["timezone"]))
    if "cron" in rhythm:
        from cronsim import CronSim

        tick = next(CronSim(rhythm["cron"], local), None)
    else:
        from dateutil.rrule import rrulestr

        midnight = local.replace(hour=0, minute=0, second=0, tzinfo=None)
        tick = rrulestr(rhythm["rrule"], dtstart=midnight, ignoretz=True).after(local.replace(tzinfo=None))
    return tick.replace(tzinfo=local.tzinfo).astimezone(UTC) if tick else None
