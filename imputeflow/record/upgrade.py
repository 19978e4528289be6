"""What older formats stored, in today's terms. Nothing else knows an older format, and no stored file is rewritten."""

from typing import Any

Document = dict[str, Any]


def upgraded_plan(stored: Document) -> Document:
    """The plan of a run's plan.json or of a lock, with what its release assumed written out."""
    plan = stored["plan"]
    if stored["format"] == 1:
        plan = _with_its_defaults(plan)
    return plan


def _with_its_defaults(plan: Document) -> Document:
    """A plan that names no version of the defaults was stored under the first."""
    return plan | {"imputation": {"defaults_version": 1} | plan["imputation"]}
