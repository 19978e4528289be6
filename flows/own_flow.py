"""A record of the tasks that a flow of the caller's own runs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from imputeflow.errors import PlanError
from imputeflow.flows.precheck import check_without_data
from imputeflow.flows.sealing import Recording, in_its_turn, recorded
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.job import Job
from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.runners import check_runner
from imputeflow.servers.session import prefect_session, recorded_tasks
from imputeflow.tasks.arguments import PlanLike, as_plan
from imputeflow.tasks.step import guarded


@contextmanager
def recording(
    plan: PlanLike,
    *,
    cut: str | None = None,
    experiment: str | None = None,
    home: str | os.PathLike[str] | None = None,
    force: bool = False,
    reason: str | None = None,
    workers: int | None = None,
    runner: str = "local",
) -> Iterator[Recording]:
    """Record the tasks of `imputeflow.tasks` that are called in this block, as one run of the plan.

    Leaving the block does whatever the plan asks for and the block has not done, and seals the record. It yields an
    object with the `run_id`, and afterwards the `run`. The keywords are those of `imputeflow.run`.

    Examples
    --------
    >>> from imputeflow import tasks
    >>> from imputeflow.flows import load_plan, recording
    >>> plan = load_plan("plan.yaml")
    >>> with recording(plan, cut="2027-01") as record:
    ...     sets = tasks.impute(tasks.read_data(plan), plan)
    >>> record.run.results["cut"]
    '2027-01'
    """
    loaded = as_plan(plan)
    with ExitStack() as stack:
        with guarded(loaded):
            job = _checked_job(
                loaded,
                home,
                runner,
                cut=cut,
                experiment=experiment,
                force=force,
                reason=reason,
                workers=workers,
            )
            stack.enter_context(prefect_session(job.workspace.create()))
            stack.enter_context(recorded_tasks())
            stack.enter_context(in_its_turn(job))
        with recorded(job, loaded) as record:
            yield record


def _checked_job(plan: Plan, home: str | os.PathLike[str] | None, runner: str, **options: Any) -> Job:
    try:
        job = Job(plan, None, Workspace.at(home), runner=runner, opens_later=True, **options)
        check_runner(runner)
        check_without_data(plan, job.suite)
    except PlanError as error:
        error.is_public = True  # No table has been read.
        raise
    return job
