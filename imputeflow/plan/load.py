"""A plan from its file."""

import os
import re
from pathlib import Path

from imputeflow.endpoint import Endpoint
from imputeflow.errors import PlanError
from imputeflow.plan import limits
from imputeflow.plan.document import PlanFileError, read_document
from imputeflow.plan.estimands import EstimandEntry
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read and check a plan. Its paths, which are relative to it, come back absolute."""
    document = read_document(Path(path))
    try:
        if not isinstance(document.value, dict):
            raise PlanError("A plan holds keys with values, at least `data: {path: FILE}`.")
        plan = parse_section(Plan, document.value)
        if isinstance(plan.imputation.m, int):
            limits.SETS.check_plan(plan.imputation.m, "m", ("imputation", "m"))
        _refuse_passwords(plan)
        plan.parts()
    except PlanError as error:
        raise document.locate(error) from None
    folder = Path(path).absolute().parent
    plan = anchor(plan, folder)
    anchored: dict[str, object] = {}
    if plan.expectations:
        anchored["expectations"] = resolve_path(plan.expectations, folder)
    if plan.endpoint.files:
        anchored["endpoint"] = plan.endpoint.with_files(lambda written: resolve_path(written, folder))
    if plan.estimands:
        parts = plan.parts()
        anchored["estimands"] = {
            name: _with_files_in(folder, entry, parts[name].endpoint)
            for name, entry in plan.estimands.items()
        }
    return plan.model_copy(update=anchored)


def _with_files_in(folder: Path, entry: EstimandEntry, endpoint: Endpoint) -> EstimandEntry:
    own = {key: resolve_path(path, folder) for key, path in endpoint.files.items() if key in entry.trial}
    return entry.model_copy(update={"trial": entry.trial | own}) if own else entry


def locate(error: PlanError, path: str | os.PathLike[str]) -> PlanError:
    """The same error, with the line of the plan on which its key stands."""
    if isinstance(error, PlanFileError) or not error.key:
        return error
    try:
        return read_document(Path(path)).locate(error)
    except PlanError:
        return error


def anchor(plan: Plan, folder: Path) -> Plan:
    """The plan with its tables' paths made absolute."""
    return plan.with_paths(lambda source, _: resolve_path(source.path, folder))


def resolve_path(written: str, folder: Path) -> str:
    """An absolute path from one that may be relative, start with ~, or have Windows' separators."""
    path = folder / os.path.expanduser(written)  # noqa: PTH111  Path.expanduser raises on an unknown user.
    if "\\" in written and not os.path.exists(path):  # noqa: PTH110  Path.exists raises on a long name.
        path = folder / written.replace("\\", "/")
    return os.path.realpath(path.parent) + os.sep + path.name


def _refuse_passwords(plan: Plan) -> None:
    for key, source in plan.sources.items():
        if source.is_database_address and re.search(r"(?i)://[^/@]*:.*@|password=|pwd(=|%3D)", source.path):
            raise PlanError(
                "A plan is kept in the record, so it may not hold a password. Put the database's URL in an "
                "environment variable, and write `path: env:ITS_NAME`.",
                (*key, "path"),
            )
