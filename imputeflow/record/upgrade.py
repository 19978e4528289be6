"""What older formats stored, in today's terms. Nothing else knows an older format, and no stored file is rewritten."""

import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from datetime import datetime
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, Any

from imputeflow.errors import PlanError
from imputeflow.plan.defaults import CHAINED_ENGINES

if TYPE_CHECKING:
    from imputeflow.data.dataset import Dataset
    from imputeflow.endpoint import Endpoint
    from imputeflow.plan.formula import Term
    from imputeflow.study.recorded import RecordedPart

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
_OF_VISITS = {"outcome_is": "value", "derived_rows": "observed"}
# The first release pointed MLflow at this folder of a workspace, the record itself, and made no links.
FORMER_MLFLOW_FOLDER = "artifacts"
_SLACK_MILLISECONDS = 300_000


def upgraded_plan(stored: Document, results: Document | None = None) -> Document:
    """The plan of a run's plan.json or of a lock, with what its release assumed written out.

    A run's `results` show the order that it gave to the visits.
    """
    plan = stored["plan"]
    if stored["format"] == 1:
        plan = _with_visits(_with_trial_answers(_without_defaults_version(plan)), results or {})
    return plan


def compared_with(stored: Document, plan: Document) -> Document:
    """A plan that leaves open what the stored one did is the same plan, though only that one has it written out."""
    return _with_trial_answers(plan) if stored["format"] == 1 else plan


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


def _trials(plan: Document) -> Iterator[tuple[str | None, Document, Document]]:
    """Each `trial` section: its estimand, its own keys, and those with the keys that it inherits."""
    shared = plan.get("trial") or {}
    if shared:
        yield None, shared, shared
    for name, entry in (plan.get("estimands") or {}).items():
        own = entry["trial"]
        names_endpoint = not own.keys().isdisjoint({"outcome", "censor", "event", "count"})
        is_alike = not names_endpoint or ("outcome" in own) == ("outcome" in shared)
        yield name, own, shared | own if is_alike else own


def _with_trial_answers(plan: Document) -> Document:
    """Format 1 answered by default what a trial's plan must now say where it matters."""
    plan = deepcopy(plan)
    for name, own, both in _trials(plan):
        if "outcome" in both:
            own |= {key: answer for key, answer in _OF_VISITS.items() if both.get(key) is None}
        elif both.get("reason") and both.get("dropout") is None:
            own["dropout"] = "all"
        elif name is None and isinstance(own.get("dropout"), dict):
            own["dropout"] = {reason: each or "after_dropout" for reason, each in own["dropout"].items()}
    _assume_mar(plan)
    return plan


def _assume_mar(plan: Document) -> None:
    """Of each treatment policy that has neither an assumption of its own nor `after_dropout`."""

    def unanswered(rules: Document) -> list[str]:
        return [
            kind
            for kind, rule in rules.items()
            if rule["strategy"] == "treatment_policy" and not rule.get("assume")
        ]

    if "after_dropout" in plan["imputation"]:
        return
    estimands, shared = plan.get("estimands") or {}, (plan.get("trial") or {}).get("on_event") or {}
    asked = {name for name, entry in estimands.items() if "after_dropout" not in entry["imputation"]}
    if len(asked) == len(estimands):
        shared |= {kind: shared[kind] | {"assume": "mar"} for kind in unanswered(shared)}
    for name, own, both in _trials(plan):
        if name in asked and "outcome" in both:
            rules = shared | (own.get("on_event") or {})
            if answered := {kind: rules[kind] | {"assume": "mar"} for kind in unanswered(rules)}:
                own["on_event"] = (own.get("on_event") or {}) | answered


def _with_visits(plan: Document, results: Document) -> Document:
    """Format 1 put visits in order by their names even where that order is not certain."""
    for name, own, both in _trials(plan):
        part = (results.get("estimands") or {}).get(name, {}) if name else results
        visits = (part.get("trial") or {}).get("visits", [])
        if (
            both.get("visit")
            and not both.get("visits")
            and any(re.search(r"[^\d.-]", each) for each in visits)
        ):
            own["visits"] = visits
    return plan


def upgraded_results(results: Document) -> Document:
    """With `term_details`, which format 1 left to be read from each term's label."""
    upgraded = dict(results)
    if "estimands" in results:
        upgraded["estimands"] = {name: upgraded_results(part) for name, part in results["estimands"].items()}
    if "analyses" in results:
        summary = results.get("trial") or results.get("follow_up") or {}
        upgraded["analyses"] = {
            name: analysis if "term_details" in analysis else _with_term_details(analysis, summary)
            for name, analysis in results["analyses"].items()
        }
    return upgraded


def _with_term_details(analysis: Document, summary: Document) -> Document:
    compared: dict[str, Document] = {arm: {"arm": arm, "role": "mean"} for arm in summary.get("arms", ())}
    for arm in summary.get("arms", ()):
        compared[f"{arm} - {summary['reference']}"] = {"arm": arm, "reference": summary["reference"]}
    details = {}
    for label, row in analysis["terms"].items():
        arms, _, visit = label.rpartition(" @ ")
        found = {"role": "effect" if label in analysis["headline"] else "nuisance"} | compared.get(label, {})
        if arms in compared:
            found |= compared[arms] | ({"is_average": True} if visit == "average" else {"visit": visit})
        log_scale = "log_mean" if found["role"] == "mean" else "log_ratio"
        details[label] = found | {"scale": log_scale if "ratio" in row else "identity"}
    return analysis | {"term_details": details}


def with_counts(part: "RecordedPart") -> "RecordedPart":
    """Format 1 did not store whom each analysis read, so that is worked out from its sets."""
    analyses = dict(part.results.analyses.root)
    for name, result in analyses.items():
        if not result.counts and not result.formula and part.results.endpoint.words:
            analysis = part.analysis(name)
            analyses[name] = result.model_copy(update={"counts": analysis.model.counts(analysis, part.sets)})
    counted = part.results.analyses.model_copy(update={"root": analyses})
    return replace(part, results=part.results.model_copy(update={"analyses": counted}))


def upgraded_model(model: Document, dataset: "Dataset", endpoint: "Endpoint") -> Document:
    """An imputation model with its `assumptions`. Format 1 named only each chained model's predictors."""
    from imputeflow.imputation.assumptions import Assumptions, ColumnModel, spelled

    if "assumptions" in model or not model.get("predictors") or not endpoint.follows_analyses:
        return model
    columns = [name for name, column in dataset.columns.items() if column.type != "text"]
    models = {}
    for name, listed in model["predictors"].items():
        used = {name, *listed}
        omits = [each for each in columns if used.isdisjoint({each, f"Nelson-Aalen hazard at {each}"})]
        terms = [spelled(term) for each in listed if each not in columns for term in _terms_in(each)]
        models[name] = ColumnModel(omits=tuple(omits), terms=tuple(terms), has_any_scale=True)
    return model | {"assumptions": Assumptions.of(dataset, columns, models).model_dump(mode="json")}


def _terms_in(text: str) -> "tuple[Term, ...]":
    from imputeflow.plan.formula import parse_formula

    try:
        return parse_formula(f"y ~ {text}").terms
    except PlanError:
        return ()


def upgraded_manifest(manifest: Document) -> Document:
    """Each set once had a child run of its own, with its files at the top."""
    folders = [f"{child}/artifacts/" for child in manifest["sets"]]
    transcript = manifest["mlflow"] if "info" in manifest["mlflow"] else _with_run_info(manifest)
    transcript = {"datasets": _datasets(manifest)} | transcript
    return {"set_folders": folders} | manifest | {"mlflow": upgraded_transcript(transcript)}


def _datasets(manifest: Document) -> list[list[str]]:
    """Format 1 logged each input, or else the parsed table, with its path in the workspace as its source."""
    found = [(PureWindowsPath(each["path"]).name, each["file"]) for each in manifest["inputs"]]
    if not found and "table_sha256" in manifest:
        found = [(manifest["name"], next(file for file in manifest["files"] if file.startswith("data/")))]
    logged = {(name[:400], manifest["files"][file], f"artifacts/{file}"): None for name, file in found}
    return [list(each) for each in logged]


def was_uploaded(run: Document) -> bool:
    """Whether a run's files are on its tracking server. Where the ledger does not say, a web server has them."""
    return bool(run.get("uploaded", str(run.get("tracking")).startswith("http")))


def upgraded_transcript(transcript: Document) -> Document:
    """Snapshots were once held by runs of an experiment that studies shared, which teams are to delete."""
    holders = set(transcript["uploaded"].values())
    return {
        "steps": {},
        "datasets": [],
        "linked": [],
        "may_be_gone": sorted(holders - set(transcript["runs"])),
    } | transcript


def _with_run_info(manifest: Document) -> Document:
    """The first release noted neither MLflow's names, nor its times, nor its folders.

    The names follow from the manifest. A time need only lie in `period`, and a folder is where MLflow puts it.
    """
    runs = {key: dict(run) for key, run in manifest["mlflow"]["runs"].items()}
    transcript, run_id = manifest["mlflow"] | {"runs": runs}, manifest["run_id"]
    user = transcript["runs"][run_id]["tags"].get("mlflow.user")
    info = {run_id: {"run_name": manifest["name"][:200], "user_id": "unknown"}}
    for number, child in enumerate(manifest["sets"], 1):
        info[child] = {"run_name": f"set {number}", "user_id": user}
        runs[child]["tags"] = runs[child]["tags"] | {"mlflow.parentRunId": run_id, "mlflow.user": user}
    began, ended = (datetime.fromisoformat(manifest[key]).timestamp() * 1000 for key in ("started", "ended"))
    experiment = {"name": manifest["name"][:400]}
    if not (transcript["address"] or transcript["uploaded"]):
        experiment["artifact_location"] = "the workspace"
    return transcript | {
        "info": info,
        "experiment": experiment,
        "folder": "the workspace",
        "period": [began - _SLACK_MILLISECONDS, ended + _SLACK_MILLISECONDS],
    }


def usual_places(experiment_location: str, run_id: str) -> set[str]:
    """Where the files of a run may be whose folder was not noted: where MLflow put them, or among the links."""
    root = experiment_location.rstrip("/")
    links = f"{root.removesuffix(f'/{FORMER_MLFLOW_FOLDER}')}/mlflow"
    return {f"{folder}/{run_id}/artifacts" for folder in (root, links)}


def public_problem(run: Document) -> str | None:
    """Why a run did not finish. Format 1 kept an error's whole message, which may quote cells."""
    problem: str | None = run.get("problem")
    if problem and run.get("format") == 1:
        return "An earlier release recorded the cause, which `imputeflow history --json` shows."
    return problem
