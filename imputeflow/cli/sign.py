"""Commands that add to the ledger: locked plans and signed approvals."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from imputeflow.cli.options import Home, Json, Reason
from imputeflow.cli.terminal import print_json, say


def lock(
    plan: Annotated[Path, Parameter(help="The plan. Its data need not exist yet.")],
    /,
    *,
    reason: Reason = None,
    home: Home = None,
    json: Json = False,
) -> None:
    """Record a plan before its data arrive."""
    from imputeflow.flows.launch import checked_plan
    from imputeflow.record.store.plans import (
        describe_change,
        lock_plan,
        plan_changes,
        plan_document,
        under_its_lock,
    )
    from imputeflow.record.store.shared import refresh
    from imputeflow.record.store.workspace import Workspace
    from imputeflow.record.tracking.studies import connected

    loaded, suite = checked_plan(plan)
    workspace = connected(Workspace.at(home).create())
    refresh(workspace, loaded.name)
    earlier = under_its_lock(workspace, loaded)
    entry = lock_plan(workspace, loaded, suite, reason)
    if changes := plan_changes(plan_document(earlier), plan_document(loaded)):
        say(
            "This lock takes newer defaults than the one that it replaces. To keep the earlier ones, write them in "
            f"the plan and lock it again: {'; '.join(map(describe_change, changes))}.",
            aside=json,
        )
    if json:
        print_json(entry)
        return
    say(f"Locked '{loaded.name}' as ledger entry {entry['number']}, {entry['time']}.\nHead: {entry['hash']}")
    if loaded.imputation.seed is None:
        say("The plan has no seed, so the lock does not fix one. Add imputation.seed and lock it again.")


def approve(
    run: Annotated[str, Parameter(help="A run's id, a unique prefix, or latest.")],
    /,
    *,
    name: Annotated[str | None, Parameter(help="The signer's printed name. Default: the user's.")] = None,
    meaning: Annotated[str, Parameter(help="What the signature means, such as reviewed.")] = "approved",
    key: Annotated[Path | None, Parameter(help="The private key. Default: IMPUTEFLOW_SIGNING_KEY.")] = None,
    home: Home = None,
    json: Json = False,
) -> None:
    """Sign a finished run with your name, the time and a meaning."""
    from imputeflow.record.audit.approval import approve_run
    from imputeflow.record.store.workspace import Workspace
    from imputeflow.report.standing import is_assent

    entry = approve_run(Workspace.at(home), run, name, meaning, key)
    if json:
        print_json(entry)
    else:
        say(f"{entry['signer']} signed run {entry['run_id']} as '{meaning}', {entry['time']}.")
        if not is_assent(meaning):
            say("That is not a plain approval, so the dashboard shows an objection until you sign again.")
        say(f"Head: {entry['hash']}")


def keygen(
    file: Annotated[Path, Parameter(help="Where the private key goes, outside the workspace.")], /
) -> None:
    """Make an Ed25519 key for signing the ledger."""
    from imputeflow.record.store.signing import KEY_VARIABLE, generate_key

    public = generate_key(file)
    say(f"Set {KEY_VARIABLE}={file.absolute()} to sign with this key.")
    say(f"Give auditors {file}.pub, the public key: {public}")
