"""A plan from its file, or from Python."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from imputeflow.endpoint import Endpoint
from imputeflow.errors import PlanError, require_type
from imputeflow.plan import limits
from imputeflow.plan.data import IN_MEMORY, DataPlan
from imputeflow.plan.document import PlanFileError, read_document
from imputeflow.plan.estimands import EstimandEntry
from imputeflow.plan.function import functions_in, with_functions
from imputeflow.plan.paths import anchor, resolve_path
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section


def load_plan(path: str | os.PathLike[str] | Mapping[str, Any] | Plan) -> Plan:
    """Read and check a plan: a YAML file, or a mapping with the same keys.

    Its paths come back absolute. They are relative to the file, or else to the working folder. In a mapping, an
    analysis may be a function, and `expectations` a suite of Great Expectations.

    Examples
    --------
    >>> from imputeflow.flows import load_plan
    >>> load_plan({"name": "weekly", "analyses": {"main": {"formula": "y ~ x"}}}).name
    'weekly'
    """
    require_type(str | os.PathLike | Mapping | Plan, "the path of a plan, or a mapping", plan=path)
    if isinstance(path, Plan):
        return path
    if isinstance(path, Mapping):
        return _anchored(_parsed(with_functions(path)), Path.cwd())
    document = read_document(Path(path))
    try:
        if not isinstance(document.value, dict):
            raise PlanError("A plan holds keys with values, at least `data: {path: FILE}`.")
        parsed = _parsed(document.value)
        _refuse_functions(parsed)
    except PlanError as error:
        raise document.locate(error) from None
    named = parsed if parsed.name else parsed.model_copy(update={"name": Path(path).stem})
    return _anchored(named, Path(path).absolute().parent)


def _parsed(keys: dict[str, Any]) -> Plan:
    """A plan without a path gets its table from Python."""
    if isinstance(data := keys.get("data", {}), Mapping):
        keys = keys | {"data": {"path": IN_MEMORY, **data}}
    if "expectations" in keys:
        keys = keys | {"expectations": plain_suite(keys["expectations"])}
    plan = parse_section(Plan, keys)
    if isinstance(plan.imputation.m, int):
        limits.SETS.check_plan(plan.imputation.m, "m", ("imputation", "m"))
    _refuse_passwords(plan)
    plan.parts()
    return plan


def plain_suite(given: Any) -> Any:
    """A suite object becomes its JSON, without the ids that Great Expectations makes anew in each process."""
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    if not hasattr(given, "to_json_dict"):
        return given
    suite = given.to_json_dict()
    rules = [
        {key: value for key, value in rule.items() if key != "id"} for rule in suite.get("expectations", ())
    ]
    kept = {key: suite[key] for key in ("name", "suite_parameters") if suite.get(key)}
    return kept | {"expectations": rules}


def with_data(plan: Plan, path: str | os.PathLike[str] | None = None, as_of: object = None) -> Plan:
    """The plan on another table, or another version of it. This path is relative to the working folder."""
    given = {key: value for key, value in {"path": path, "as_of": as_of}.items() if value is not None}
    if not given:
        return plan
    keys = plan.data.model_dump(exclude_unset=True, exclude={"as_of"}) | given
    plan = plan.model_copy(update={"data": parse_section(DataPlan, keys, ("data",))})
    _refuse_passwords(plan)
    return anchor(plan, Path.cwd())


def _anchored(plan: Plan, folder: Path) -> Plan:
    plan = anchor(plan, folder)
    anchored: dict[str, object] = {}
    if isinstance(plan.expectations, str):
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


def _refuse_functions(plan: Plan) -> None:
    for estimand, part in plan.parts().items():
        for name in functions_in(part.analyses):
            raise PlanError(
                "A plan file never names code. Write the plan as a mapping in Python, with the function itself here.",
                (*(("estimands", estimand) if estimand else ()), "analyses", name, "model"),
            )


def _refuse_passwords(plan: Plan) -> None:
    for key, source in plan.sources.items():
        if source.is_database_address and re.search(r"(?i)://[^/@]*:.*@|password=|pwd(=|%3D)", source.path):
            raise PlanError(
                "A plan is kept in the record, so it may not hold a password. Put the database's URL in an "
                "environment variable, and write `path: env:ITS_NAME`.",
                (*key, "path"),
            )
        if source.is_url and re.search(r"://[^/@]*:[^/]*@|\?(?!versionId=[^&]*$)", source.path):
            raise PlanError(
                "A plan is kept in the record, so a URL may hold neither a password nor a query, which may be a "
                "signature. Give the credentials in the environment, as AWS_ACCESS_KEY_ID or fsspec's configuration.",
                (*key, "path"),
            )
