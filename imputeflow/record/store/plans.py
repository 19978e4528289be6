"""Plans as the record holds them: stored, compared, and locked before the data arrive."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from imputeflow.endpoint import KEY as ENDPOINT_KEY
from imputeflow.endpoint import endpoint_class
from imputeflow.errors import PlanError, RecordError, UsageError, name_some
from imputeflow.plan.data import SourcePlan
from imputeflow.plan.defaults import CHAINED_ENGINES, DEFAULT_METHODS
from imputeflow.plan.imputation import BY_THE_TABLE, ImputationPlan
from imputeflow.plan.schema import Plan, in_estimand
from imputeflow.record.store.credentials import public_address
from imputeflow.record.store.deviations import deviations_in_words
from imputeflow.record.store.fetching import fetch
from imputeflow.record.store.files import digest, read_json, sha256_of, write_json
from imputeflow.record.store.ledger import Entry, Ledger
from imputeflow.record.store.shared import entries_of_study, ledger_of
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.upgrade import assumed_by_lock, compared_with, upgraded_plan

Document = dict[str, Any]


def plan_document(plan: Plan) -> Document:
    """The plan as JSON, with its defaults written out and no credentials."""
    document = plan.model_dump(mode="json", by_alias=True)
    for source in sources_in(document):
        if SourcePlan(path=source["path"]).is_database_address:
            source["path"] = public_address(source["path"])
    return document


def sources_in(document: Document) -> list[Document]:
    own = [
        data
        for each in (document.get("estimands") or {}).values()
        if (data := each.get("data")) and data.get("path")
    ]
    section = document.get(ENDPOINT_KEY)
    tables = (
        [section[key] for key in endpoint_class(section).table_keys if section.get(key)] if section else []
    )
    return [document["data"], *document["data"]["join"], *tables, *own]


def files_in(document: Document) -> Iterator[tuple[Document, str]]:
    """Each section of an endpoint, the estimands' too, with each of its keys that holds the path of a file."""
    shared = document[ENDPOINT_KEY] or {}
    for section in (shared, *(each[ENDPOINT_KEY] for each in (document.get("estimands") or {}).values())):
        if section:
            keys = {*endpoint_class(section).file_keys, *endpoint_class(shared | section).file_keys}
            yield from ((section, key) for key in keys if isinstance(section.get(key), str))


def without_paths(document: Document) -> Document:
    """What a plan says, wherever its files lie. Their content is hashed separately."""
    copy = json.loads(json.dumps(document))
    for source in sources_in(copy):
        del source["path"]
        source.pop("as_of", None)
    for section, key in files_in(copy):
        section[key] = "a file"
    return {key: value for key, value in copy.items() if key not in ("expectations", "newest_cut")}


def plan_changes(before: Document, after: Document) -> list[dict[str, Any]]:
    return list(_changes(without_paths(before), without_paths(after), ""))


def _changes(old: Any, new: Any, key: str) -> Iterator[dict[str, Any]]:
    """A section that only one side has is one change."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(old.get(name), new.get(name), f"{key}.{name}" if key else name)
        if key.endswith("trial.on_event") and old.keys() == new.keys() and list(old) != list(new):
            yield {"key": f"{key} (its order, which breaks ties)", "before": list(old), "after": list(new)}
    elif old != new:
        yield {"key": key, "before": _stated(old), "after": _stated(new)}


def _stated(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _stated(item) for key, item in value.items() if item not in (None, {})}
    return [_stated(item) for item in value] if isinstance(value, list) else value


def describe_change(change: Mapping[str, Any]) -> str:
    before, after = (
        "not set" if value is None else json.dumps(value, ensure_ascii=False)
        for value in (change["before"], change["after"])
    )
    return f"{change['key']}: {before} -> {after}"


def lock_plan(workspace: Workspace, plan: Plan, suite: Document | None, reason: str | None) -> Entry:
    if plan.blinded:
        raise PlanError(
            "A dry run is never the locked analysis. Remove this key, and use --blinded.", ("blinded",)
        )
    for name, part in plan.parts().items():
        with in_estimand(plan, name):
            part.endpoint.check_lock(part)
    locked = {"plan": plan_document(plan), "suite": suite, "methods": DEFAULT_METHODS}
    file = f"plans/{digest(locked)}.json"
    write_json(workspace.artifact(file), locked)
    sha256 = sha256_of(workspace.artifact(file))
    return ledger_of(workspace, name := str(plan.name)).append(
        "locked", name, file=file, sha256=sha256, reason=reason
    )


def _locks_of(entries: Sequence[Entry], plan: Plan) -> list[Entry]:
    return [entry for entry in entries if entry["name"] == plan.name and entry["kind"] == "locked"]


def fetch_lock(workspace: Workspace, lock: Entry) -> None:
    if workspace.server and (ledger_id := workspace.server.ledger_ids.get(lock["name"])):
        fetch(workspace, {lock["file"]: lock["sha256"]}, {lock["file"]: ledger_id})


def _read_lock(workspace: Workspace, lock: Entry) -> Document:
    fetch_lock(workspace, lock)
    path = workspace.artifact(lock["file"])
    if not path.is_file() or sha256_of(path) != lock["sha256"]:
        raise RecordError(f"The locked plan {lock['file']} is changed or missing. Restore it from a copy.")
    return read_json(path)


def under_its_lock(workspace: Workspace, plan: Plan) -> Plan:
    """The plan with the defaults of its last lock, wherever it names nothing and today's differ."""
    locks = _locks_of(entries_of_study(workspace, str(plan.name)), plan)
    if not locks:
        return plan
    own = plan.imputation.model_dump(exclude_unset=True)
    locked, engine = _read_lock(workspace, locks[-1]), plan.imputation.engine
    kept_engine = {}
    if engine == BY_THE_TABLE and upgraded_plan(locked)["imputation"]["engine"] == "srmi":
        engine = kept_engine["engine"] = "srmi"
    settings = _with_kept_defaults(own | kept_engine, engine, locked)
    if settings == own:
        return plan
    return plan.model_copy(update={"imputation": ImputationPlan.model_validate(settings)})


def require_a_shared_lock(workspace: Workspace, plan: Plan) -> None:
    """A lock that was made without the team's server must not be passed over in silence."""
    own = _locks_of(Ledger(workspace).entries(), plan)[-1:]
    deciding = _locks_of(entries_of_study(workspace, str(plan.name)), plan)
    if own and own[0] not in deciding and not any(each["time"] >= own[0]["time"] for each in deciding):
        raise UsageError(
            f"This workspace locked '{plan.name}' at {own[0]['time']}, without the server, whose ledger of that study "
            "lacks the lock. Lock it again with MLFLOW_TRACKING_URI set, or run from another workspace."
        )


def _with_kept_defaults(own: Document, engine: str, locked: Document) -> Document:
    assumed = assumed_by_lock(locked)
    methods = assumed.pop("defaults")
    changed = {kind: each for kind, each in methods.items() if each != DEFAULT_METHODS[kind]}
    if changed and engine in CHAINED_ENGINES:
        own = own | {"defaults": changed | own.get("defaults", {})}
    return assumed | own


def compare_with_lock(
    workspace: Workspace, entries: Sequence[Entry], plan: Plan, suite: Document | None
) -> dict[str, Any] | None:
    """How the plan stands to the last one that was locked under its name, if any was."""
    locks = _locks_of(entries, plan)
    if not locks:
        return None
    lock, of_plan = locks[-1], [entry for entry in entries if entry["name"] == plan.name]
    locked = _read_lock(workspace, lock)
    then = upgraded_plan(locked)
    then["imputation"] = _with_kept_defaults(then["imputation"], then["imputation"]["engine"], locked)
    changes = plan_changes(then, compared_with(locked, plan_document(plan)))
    deviations = [
        describe_change(change)
        for change in changes
        if not change["key"].startswith(("notify", "submission"))
    ]
    if locked["suite"] != suite:
        deviations.append("expectations: the suite was changed")
    return {
        **{key: lock[key] for key in ("number", "time", "user", "file", "sha256")},
        "earlier_locks": len(locks) - 1,
        "runs_before_lock": sum(each["kind"] == "started" for each in of_plan[: of_plan.index(lock)]),
        "deviations": deviations,
        "strategies_from": _unlocked_files(plan),
    }


def _unlocked_files(plan: Plan) -> list[str]:
    paths = (path for part in plan.parts().values() for path in part.endpoint.unlocked_files())
    return list(dict.fromkeys(Path(path).name for path in paths))


def lock_statement(lock: Mapping[str, Any]) -> str:
    which = f"the locked plan (locked {lock['time']} by {lock['user']}, ledger entry {lock['number']})"
    if lock["deviations"]:
        text = f"This run deviates from {which}. {' '.join(deviations_in_words(lock))}"
    else:
        text = f"This run followed {which}."
    if files := lock.get("strategies_from"):
        text += (
            f" The strategies for intercurrent events come from {name_some(files)}, and are not locked. To lock "
            "them, state them under trial.on_event alone."
        )
    if lock["runs_before_lock"]:
        text += f" {lock['runs_before_lock']} run(s) of this plan came before that lock."
    if lock["earlier_locks"]:
        text += f" It replaced {lock['earlier_locks']} earlier lock(s)."
    return text
