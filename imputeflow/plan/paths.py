"""The paths that a plan names, made absolute."""

import os
from pathlib import Path

from imputeflow.plan.schema import Plan


def anchor(plan: Plan, folder: Path) -> Plan:
    """The plan with its tables' paths made absolute."""
    return plan.with_paths(
        lambda source, _: source.path if source.is_url else resolve_path(source.path, folder)
    )


def resolve_path(written: str, folder: Path) -> str:
    """An absolute path from one that may be relative, start with ~, or have Windows' separators."""
    path = folder / os.path.expanduser(written)  # noqa: PTH111  Path.expanduser raises on an unknown user.
    if "\\" in written and not os.path.exists(path):  # noqa: PTH110  Path.exists raises on a long name.
        path = folder / written.replace("\\", "/")
    return os.path.realpath(path.parent) + os.sep + path.name
