"""Finds the sets that an interrupted or a finished run has drawn already."""

from imputeflow.record.runs.job import Job
from imputeflow.record.store.load import Run
from imputeflow.record.store.staging import Staging
from imputeflow.study.parts import Part


def open_staging(job: Job, part: Part, key: str) -> Staging:
    """The part's engine, with whatever sets were drawn for it under this key."""
    assert part.imputer is not None
    staging = Staging(job.staging_folder / key[:32], part.imputer)
    if not staging.resume(fresh_only=job.force) and not _reuse(job, part, key, staging):
        staging.start()
    return staging


def _reuse(job: Job, part: Part, key: str, staging: Staging) -> bool:
    if job.force:
        return False
    record = job.record()
    for summary in record.runs_of(job.name):
        if summary["status"] != "finished" or summary.get("imputation_key") != (None if part.name else key):
            continue
        estimands = (record.manifest_of(summary) or {}).get("estimands", {})
        noted = estimands.get(part.name, {}) if part.name else summary
        if noted.get("imputation_key") != key:
            continue
        # What is wrong with them is for `verify` to report. The sets are drawn anew.
        record.fetch(summary)
        if record.is_elsewhere(summary) or record.run_problems(summary):
            return False
        paths, m = Run(record, summary).set_paths(part.name), part.plan.imputation.m
        return staging.reuse(summary["run_id"], noted["seed"], paths if m == "auto" else paths[:m])
    return False
