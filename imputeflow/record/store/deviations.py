"""How a run deviates from its locked plan, in words."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from imputeflow.events import Event
from imputeflow.plan.changes import PlanChange
from imputeflow.wording import listed

DEVIATION = "deviation_from_lock"
_OF_THE_SUITE = "The suite of expectations changed."


def deviations_in_words(lock: Mapping[str, Any]) -> list[str]:
    """`lock` is a manifest's."""
    return [str(_change_in(line) or _OF_THE_SUITE) for line in lock["deviations"]]


def deviation_events(lock: Mapping[str, Any] | None) -> list[Event]:
    """What makes a deviation a finding of the verdict."""
    if not lock or not lock["deviations"]:
        return []
    changes = map(_change_in, lock["deviations"])
    subjects = [f"{each.subject} ({each.key})" if each else "the suite of expectations" for each in changes]
    message = (
        f"This run deviates from its locked plan in {listed(subjects)}. "
        "Run the plan as it was locked, or lock it again with a --reason."
    )
    return [Event(DEVIATION, None, message, needs_action=True)]


def _change_in(line: str) -> PlanChange | None:
    """A manifest has `KEY: BEFORE -> AFTER`, each value in JSON or "not set". Any part may hold a separator."""
    for colon in re.finditer(": ", line):
        key, values = line[: colon.start()], line[colon.end() :]
        for arrow in re.finditer(" -> ", values):
            with suppress(ValueError):
                return PlanChange(key, _value(values[: arrow.start()]), _value(values[arrow.end() :]))
    return None


def _value(text: str) -> Any:
    return None if text == "not set" else json.loads(text)
