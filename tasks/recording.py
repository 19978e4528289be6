"""The tasks that give the tracked flow its table, and any sets that were drawn before."""

from imputeflow.data.hashing import table_sha256
from imputeflow.data.read import load_dataset
from imputeflow.record.runs.gates import require_a_known_header
from imputeflow.record.runs.job import Job
from imputeflow.record.runs.recorder import Recorder
from imputeflow.record.store.load import Run
from imputeflow.record.store.snapshots import require_unchanged
from imputeflow.record.store.staging import Staging
from imputeflow.study.parts import Part
from imputeflow.study.steps import Study
from imputeflow.tasks.step import step


@step("Read the table", io=True)
def read_table(job: Job, recorder: Recorder, study: Study) -> str:
    """Gives the study its table, and returns the table's hash. The results name no column of a doubtful header."""
    dataset = job.dataset or load_dataset(job.plan.data, job.plan.endpoint)
    for path, sha256 in job.inputs.items():
        require_unchanged(path, path, sha256)
    table_hash = table_sha256(dataset.frame)
    recorder.record_table(dataset, table_hash)
    require_a_known_header(job.plan, dataset, lambda: job.last_accepted_cut(table_hash))
    study.use_table(dataset)
    return table_hash


@step("Prepare the imputation", run_name="{title}")
def prepare_imputation(job: Job, part: Part, recorder: Recorder, title: str) -> tuple[Staging, str]:
    """The engine, with whatever sets an interrupted or a finished run has drawn for it, and their key."""
    assert part.imputer is not None
    is_whole = part.plan.data == job.plan.data
    table_hash = recorder.manifest["table_sha256"] if is_whole else table_sha256(part.dataset.frame)
    key = job.imputation_key(part.plan, table_hash, part.imputer.engine.model)
    staging = Staging(job.staging_folder / key[:32], part.imputer)
    if not staging.resume(fresh_only=job.force) and not _reuse(job, part, key, staging):
        staging.start()
    return staging, key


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
        if record.run_problems(summary):  # Those are for `verify` to report; the sets are drawn anew.
            return False
        paths, m = Run(record, summary).set_paths(part.name), part.plan.imputation.m
        return staging.reuse(summary["run_id"], noted["seed"], paths if m == "auto" else paths[:m])
    return False
