"""A person's signature on a run."""

from pathlib import Path

from imputeflow.errors import UsageError
from imputeflow.record.store.ledger import Entry, Ledger, find_run
from imputeflow.record.store.record import Record
from imputeflow.record.store.signing import KEY_VARIABLE, signing_key
from imputeflow.record.store.workspace import Workspace
from imputeflow.system import current_user


def approve_run(
    workspace: Workspace, reference: str, signer: str | None, meaning: str, key: Path | None
) -> Entry:
    """The entry holds the manifest's hash, so the signature cannot be moved to another record."""
    if signing_key(key) is None:
        raise UsageError(
            f"An approval must be signed. Make a key with `imputeflow keygen`, "
            f"then pass --key or set {KEY_VARIABLE}."
        )
    signer = current_user() if signer is None else signer
    if not signer.strip() or not meaning.strip():
        raise UsageError("An approval needs a name and a meaning. Fill in --name and --meaning.")
    record = Record(workspace)
    run = find_run(record.runs, reference)
    if run["status"] != "finished":
        raise UsageError(f"Run {run['run_id']} is {run['status']}. Only a finished run can be approved.")
    record.require_intact(run)
    signed = {
        "run_id": run["run_id"],
        "manifest_sha256": run["manifest_sha256"],
        "signer": signer,
        "meaning": meaning,
    }
    return Ledger(workspace).append("approved", run["name"], key, **signed)
