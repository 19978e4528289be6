"""Runs a recorded plan again from the record alone, and compares every set and figure."""

import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from imputeflow import __version__
from imputeflow.data.dataset import Dataset
from imputeflow.data.read import load_dataset
from imputeflow.data.summary import summarise
from imputeflow.errors import ImputeflowError, UsageError, name_some
from imputeflow.imputation.workers import draw_sets
from imputeflow.plan.function import functions_in
from imputeflow.plan.schema import Plan
from imputeflow.record.audit.agreement import Agreement
from imputeflow.record.audit.changes import compare_environments, compare_estimates
from imputeflow.record.store.environment import SOURCE, code_version, describe_environment
from imputeflow.record.store.files import read_json
from imputeflow.record.store.load import Run, spelled
from imputeflow.record.store.plans import files_in, sources_in
from imputeflow.record.store.setfiles import read_set
from imputeflow.record.store.staging import Staging
from imputeflow.record.upgrade import upgraded_plan
from imputeflow.results import Result, plain
from imputeflow.section import parse_section
from imputeflow.study.analyses import run_analyses
from imputeflow.study.parts import Part, prepare_parts
from imputeflow.study.pooled import Analyses
from imputeflow.study.steps import Study, results_by_step

T = TypeVar("T")
# Keys of the results that say how the run went, and those that stored sets alone cannot give again.
_OF_THE_RUN = ("events", "sets_reused_from")
_OF_THE_DRAWS = ("imputation", "diagnostics")


def _recorded_inputs(run: Run) -> tuple[Plan, Dataset | None]:
    """The plan, pointed at the snapshots and given the seed that was used, and the table if it can be read anew."""
    document = upgraded_plan(run.document("plan.json"), run.results)
    snapshots = {spelled(each["path"]): str(run.file(each["file"])) for each in run.manifest["inputs"]}
    sources = sources_in(document)
    only_files = all(spelled(source["path"]) in snapshots and not source.get("query") for source in sources)
    for source in sources:
        source["path"] = snapshots.get(spelled(source["path"]), source["path"])
    for section, key in files_in(document):
        section[key] = run.snapshot_of(section[key])
    document["imputation"]["seed"] = run.manifest["seed"]
    plan = parse_section(Plan, document)
    if not only_files:  # A database has moved on since, and a DataFrame is gone. The record has their table.
        return plan, None
    if run.manifest["environment"]["packages"].get(SOURCE) == code_version()[SOURCE]:
        return plan, load_dataset(plan.data, plan.endpoint)
    with suppress(ImputeflowError):  # Another release may read the same file otherwise.
        dataset = load_dataset(plan.data, plan.endpoint)
        if not Agreement().differences(run.results["data"], summarise(dataset), "data"):
            return plan, dataset
    return plan, None


def _draws_otherwise(run: Run, part: Part) -> bool:
    """Whether another release drew the part's sets, and this one draws others. Bits may change between releases."""
    if part.imputer is None or _release_of(run)[0] == __version__:
        return False
    stored, (again,) = read_set(run.set_paths(part.name)[0]), part.imputer.draw([0])
    return bool(Agreement().differing_columns(stored, again))


def _release_of(run: Run) -> tuple[str, str | None]:
    packages = run.manifest["environment"]["packages"]
    return packages["imputeflow"], packages.get(SOURCE)


def _without(results: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """The results, and each estimand's, without these keys."""
    kept = {key: value for key, value in results.items() if key not in keys}
    parts = {name: _without(each, keys) for name, each in (kept.get("estimands") or {}).items()}
    return kept | ({"estimands": parts} if parts else {})


def _without_functions(run: Run, part: Part, study: Study) -> dict[str, Result]:
    """The results of the steps that would call a function: the rest done again, and the function's as recorded."""
    if not (functions := functions_in(part.plan.analyses)):
        return {}
    stored = run.parsed_results.estimands[part.name] if part.name else run.parsed_results
    others = {name: each for name, each in part.plan.analyses.items() if name not in functions}
    again = run_analyses(part.plan.model_copy(update={"analyses": others}), study.sets, study.perform)
    done: dict[str, Result] = {"analyses": Analyses(stored.analyses.root | again.root)}
    steps = results_by_step(stored).items()
    return done | {key: result for key, result in steps if getattr(result, "analysis", None) in functions}


def _functions_not_run(plan: Plan) -> dict[str, str]:
    """Each one's name, by that of its analysis."""
    return {
        f"{estimand}/{name}" if estimand else name: part.analyses[name].options["function"]["name"]
        for estimand, part in plan.parts().items()
        for name in functions_in(part.analyses)
    }


def _repeat(
    run: Run,
    part: Part,
    study: Study,
    agreement: Agreement,
    only_refits: bool,
    workers: int | None,
    progress: Callable[..., None],
) -> Iterator[str]:
    """Runs one part's study, and says which of its sets and fits differ."""
    recorded_sets, other_sets = run.set_paths(part.name), dict[int, list[str]]()
    m = len(recorded_sets)
    with tempfile.TemporaryDirectory(prefix="imputeflow-") as folder:
        if part.imputer is None:
            study.use_sets(part.no_sets())
        elif only_refits:
            stored, engine = run.sets_of(part.name), part.imputer.engine
            has_same_cells = plain(stored.cells) == plain(engine.cells)
            study.use_sets(replace(stored, engine=engine) if has_same_cells else stored)
        else:
            staging = Staging(Path(folder), part.imputer)
            progress("Impute", 0, m)
            for index, draw in enumerate(draw_sets(part.imputer, range(m), workers)):
                if columns := agreement.differing_columns(read_set(recorded_sets[index]), draw):
                    other_sets[index + 1] = columns
                staging.add(index, draw)
                progress("Impute", index + 1, m)
            study.use_sets(staging.sets(m))
        study.run(done=_without_functions(run, part, study))
    fits = plain(study.results.analyses.records())
    other_fits, functions = [], functions_in(part.plan.analyses)
    for index, path in enumerate(run.set_paths(part.name, "fits.json")):
        again = {name: of_each_set[index] for name, of_each_set in fits.items()}
        stored_fits = {
            name: each for name, each in read_json(path)["analyses"].items() if name not in functions
        }
        if agreement.differences(stored_fits, again, "fits"):
            other_fits.append(index + 1)
    if other_sets:
        columns = list(dict.fromkeys(name for names in other_sets.values() for name in names))
        yield f"{len(other_sets)} of {m} sets differ ({name_some(other_sets)}), in {name_some(columns)}"
    if other_fits:
        yield f"the fits of {len(other_fits)} of {m} sets differ ({name_some(other_fits)})"


def reproduce(
    run: Run, workers: int | None = None, progress: Callable[..., None] = lambda *_: None
) -> dict[str, Any]:
    if "m" not in run.manifest:
        raise UsageError(
            f"Run {run.run_id} was {run.status} before it had sets, so there is nothing to reproduce."
        )
    progress("Read the snapshot")
    plan, read_anew = _recorded_inputs(run)
    dataset = read_anew or run.table
    parts = prepare_parts(plan, dataset, {} if read_anew else run.estimand_tables())

    def perform(title: str, work: Callable[[], T]) -> T:
        progress(title)
        return work()

    study = Study(plan, perform)
    study.use_table(dataset)
    agreement, differences = Agreement(), []
    only_refits = any(_draws_otherwise(run, part) for part in parts)
    for part in parts:
        found = _repeat(
            run,
            part,
            study.part(part.name, part.plan, part.dataset),
            agreement,
            only_refits,
            workers,
            progress,
        )
        differences += [f"in estimand '{part.name}', {each}" if part.name else each for each in found]
    study.gather()
    if plan.estimands:
        study.run()
    stored = _without(run.results, _OF_THE_RUN + _OF_THE_DRAWS if only_refits else _OF_THE_RUN)
    for key, value in study.results.to_json().items():
        if key in stored and (paths := agreement.differences(stored[key], value, key)):
            differences.append(f"results differ at {name_some(paths, most=4)}")
    outcome = "different" if differences else "rounding" if agreement.rounded else "identical"
    release, source = _release_of(run)
    return {
        "run_id": run.run_id,
        "outcome": outcome,
        "identical": outcome == "identical" and not only_refits,
        "functions_not_run": _functions_not_run(plan),
        "drawn_by": {"release": release, "source": source} if only_refits else None,
        "rounded": agreement.rounded,
        "m": len(run.manifest["sets"]),
        "read_anew": read_anew is not None,
        "differences": differences,
        "estimates": [row for row in compare_estimates(run.parsed_results, study.results) if row.shift != 0],
        "versions": compare_environments(run.manifest["environment"], describe_environment()),
    }
