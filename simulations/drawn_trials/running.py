"""A drawn trial from its file to its exports, with the product's own steps and no server."""

from dataclasses import replace
from pathlib import Path

from imputeflow.data.read import load_dataset
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section
from imputeflow.study.parts import prepare_parts
from imputeflow.study.recorded import RecordedPart
from imputeflow.study.results import Results
from imputeflow.study.steps import Study
from simulations.drawn_trials.draw import Drawn


def run(drawn: Drawn, folder: Path, is_whole: bool = False) -> Study:
    """Its analyses alone, unless the whole study is asked for."""
    path = folder / "adeff.parquet"
    drawn.table.to_parquet(path, index=False)
    plan = parse_section(
        Plan, drawn.plan | {"name": "drawn", "data": drawn.plan["data"] | {"path": str(path)}}
    )
    study = Study(plan, heading=Results(name=plan.name))
    study.dataset = load_dataset(plan.data, plan.endpoint)
    (part,) = prepare_parts(plan, study.dataset)
    imputer = part.imputer
    study.use_sets(imputer.sets(imputer.draw(range(int(plan.imputation.m)))) if imputer else part.no_sets())
    study.run(None if is_whole else "in each round")
    if is_whole:
        study.gather()
        study.conclude()
    return study


def as_recorded(study: Study) -> RecordedPart:
    """As a record gives it back: the results by way of their JSON, and tables that no longer hold their accounts."""
    results = type(study.results)(**study.results.to_json())
    sets = replace(study.sets, dataset=replace(study.sets.dataset), engine=None)
    table = replace(study.dataset, found_events=sets.dataset.found_events)
    origin = {"run_id": "0" * 32, "release": "0", "ended": "2026-01-01T00:00:00Z", "snapshot_of": str}
    part = RecordedPart(None, study.plan, results, table, lambda: sets, **origin)
    vars(part)["_traced"] = None  # No property reads a row's place in the file, which takes a second reading.
    return part
