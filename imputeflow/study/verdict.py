"""The plain verdict at the top of a report."""

import re

from imputeflow.events import REMEDIES
from imputeflow.findings import Finding, finding
from imputeflow.study.results import Results, Verdict
from imputeflow.study.steps import results_by_step

_WHOSE = re.compile(r"(Analysis '.*?'[: ])?")


def verdict(results: Results) -> Verdict:
    """What is wrong with the sets leads. "ok" means that no check failed; none can show that data are MAR."""
    of_events: dict[tuple[str | None, ...], Finding] = {}
    for event in (each for each in results.events if each.needs_action):
        found = finding(event.code, event.column, event.message, REMEDIES.get(event.code, ""))
        # One finding for each fault and column, but none speaks for another analysis or estimand.
        whose = event.message if results.estimands else next(_WHOSE.finditer(event.message))[0]
        of_events.setdefault((event.code, event.column, whose), found)
    parts = {f"Estimand '{name}': ": part for name, part in results.estimands.items()} | {"": results}
    of_sets = [
        _opened(opening, found) for opening, part in parts.items() for found in part.diagnostics.findings
    ]
    of_steps = [
        _opened(opening, found)
        for opening, part in parts.items()
        for result in results_by_step(part).values()
        for found in result.to_findings()
    ]
    findings = [*of_sets, *of_events.values(), *of_steps]
    return Verdict(status="check" if findings else "ok", findings=findings)


def _opened(opening: str, found: Finding) -> Finding:
    return found | {"problem": opening + found["problem"]}
