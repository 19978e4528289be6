"""What older formats stored, in today's terms. Nothing else knows an older format, and no stored file is rewritten."""

from typing import Any

from imputeflow.plan.defaults import CHAINED_ENGINES

Document = dict[str, Any]

# Where version 1 of the defaults differed from version 2, whose methods are those of format 2.
_FIRST_METHODS = {
    "continuous": "pmm",
    "count": "pmm",
    "semicontinuous": {"name": "two_part", "positive": "pmm"},
}
# Under `compatible_with` it drew from whole distributions.
_FIRST_PROPOSALS = {
    "continuous": "normal",
    "date": "normal",
    "count": "negative_binomial",
    "semicontinuous": {"name": "two_part", "positive": "gamma"},
}


def upgraded_plan(stored: Document) -> Document:
    """The plan of a run's plan.json or of a lock, with what its release assumed written out."""
    plan = stored["plan"]
    if stored["format"] == 1:
        plan = _without_defaults_version(plan)
    return plan


def assumed_by_lock(stored: Document) -> Document:
    """The `imputation` keys that a lock fixed without its plan naming them. `defaults` is always among them."""
    if stored["format"] > 1:
        return {"defaults": stored["methods"]}
    settings = stored["plan"]["imputation"]
    return {"defaults": {}} | ({"m": 20} if settings["m"] == 20 else {}) | _keys_of_version(settings)


def _keys_of_version(settings: Document) -> Document:
    """What stands for `defaults_version`. A plan that names none was stored under the first."""
    if settings.get("defaults_version", 1) > 1 or settings["engine"] not in CHAINED_ENGINES:
        return {}
    if settings.get("compatible_with"):
        return {"defaults": _FIRST_PROPOSALS}
    return {"defaults": _FIRST_METHODS, "compatible_with": False}


def _without_defaults_version(plan: Document) -> Document:
    def upgraded(own: Document, inherited: Document) -> Document:
        both = inherited | own
        keys = _keys_of_version(both)
        if keys:
            keys["defaults"] = keys["defaults"] | (both.get("defaults") or {})
        return {key: value for key, value in (own | keys).items() if key != "defaults_version"}

    settings = plan["imputation"]
    plan = plan | {"imputation": upgraded(settings, {})}
    for entry in (plan.get("estimands") or {}).values():
        if "defaults_version" in entry["imputation"]:
            entry["imputation"] = upgraded(entry["imputation"], settings)
    return plan
