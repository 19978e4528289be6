"""A report's logged events."""

from collections.abc import Sequence

from imputeflow.blocks import PageSection
from imputeflow.events import Event
from imputeflow.tables import ResultColumn, ResultTable


def events_section(events: Sequence[Event]) -> PageSection:
    rows = sorted(events, key=lambda event: not event.needs_action)
    columns = [
        ResultColumn("Code", [event.code for event in rows]),
        ResultColumn("Column", [event.column and str(event.column) for event in rows]),
        ResultColumn("What happened", [event.message for event in rows]),
        ResultColumn("Action needed", [event.needs_action for event in rows]),
        ResultColumn("Count", [event.count for event in rows], "{number}"),
    ]
    table = ResultTable("", columns, ["Everything that was decided, dropped or repaired on the way."])
    return PageSection(
        "events",
        "Logged events",
        [table if rows else "Nothing was dropped, repaired or replaced by a fallback."],
    )
