"""A person's signature on a run."""

from pathlib import Path

from imputeflow.errors import UsageError
from imputeflow.record.audit.opening import open_record
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.load import Run
from imputeflow.record.store.shared import SharedLedger, ledger_holding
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
    record = open_record(workspace, must_exist=True)
    run = record.find(reference)
    if run["status"] != "finished":
        raise UsageError(f"Run {run['run_id']} is {run['status']}. Only a finished run can be approved.")
    ledger = ledger_holding(record.workspace, run)
    if isinstance(ledger, SharedLedger) and not ledger.is_reachable:
        raise UsageError(f"The ledger of '{run['name']}' is on a server. Set MLFLOW_TRACKING_URI to it.")
    record.fetch(run)
    Run(record, run).document("results.json")  # Nobody signs a run that they cannot open.
    signed = {
        "run_id": run["run_id"],
        "manifest_sha256": run["manifest_sha256"],
        "signer": signer,
        "meaning": meaning,
    }
    return ledger.append("approved", run["name"], key, **signed)
