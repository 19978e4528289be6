"""What is wrong with the tables and figures that a plan asks for, whatever the run gives."""

from collections.abc import Collection

from imputeflow.blocks import FIGURES, KINDS
from imputeflow.errors import PlanError, suggest
from imputeflow.plan.schema import Plan
from imputeflow.section import Key


def check_outputs(plan: Plan) -> None:
    """An export reads the recorded plan, so a slip is refused before the run."""
    if not (settings := plan.submission):
        return
    parts = plan.parts()
    if isinstance(settings.population, dict):
        for name in settings.population:
            _require_among(name, "estimand", plan.estimands or {}, ("submission", "population"))
    if not isinstance(settings.outputs, tuple):
        return
    numbers = set[tuple[str, bool]]()
    for at, entry in enumerate(settings.outputs):
        key = ("submission", "outputs", at)
        _require_among(entry.show, "table or figure", KINDS, (*key, "show"))
        _require_among(entry.estimand, "estimand", plan.estimands or {}, (*key, "estimand"))
        analyses = [
            each for name, part in parts.items() if entry.estimand in (None, name) for each in part.analyses
        ]
        _require_among(entry.analysis, "analysis", analyses, (*key, "analysis"))
        if entry.number:
            if (number := (entry.number, entry.show in FIGURES)) in numbers:
                raise PlanError("An earlier entry has this number. Give each its own.", (*key, "number"))
            numbers.add(number)


def _require_among(name: str | None, what: str, known: Collection[str], key: Key) -> None:
    if name is not None and name not in known:
        remedy = suggest(name, known) if known else "The plan has none, so remove it."
        raise PlanError(f"There is no {what} '{name}'. {remedy}", key)
