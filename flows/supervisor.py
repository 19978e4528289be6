"""Watches a schedule's runs, since one that is killed can neither report that nor free its place.

Prefect keeps the slot of a concurrency limit in its database and the slot's lease in memory. After a kill or a
power cut the slot stays taken, and every later run is cancelled.
"""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Crashed

from imputeflow.flows.alarms import Alarm, deployed_name
from imputeflow.record.runs.failures import DIED, runs_of_plan
from imputeflow.record.store.workspace import Workspace

_ACTIVE = ("PENDING", "RUNNING", "CANCELLING")
_RETRY_TAG = "after-a-crash"
# From a run's launch until its process has loaded Python and holds its lock.
_LONGEST_START = timedelta(minutes=5)


@dataclass
class Supervisor:
    """For one plan's deployment. A run that was under way before this was made belongs to a dead schedule."""

    workspace: Workspace
    plan: Path
    deployment_id: UUID
    _since: datetime = field(default_factory=lambda: datetime.now(UTC))
    _handled: UUID | None = None

    def look(self, client: Any) -> None:
        if self.workspace.is_locked(deployed_name(self.plan)):
            return
        active = self._flow_runs(client, *_ACTIVE)
        cutoff = max(self._since, datetime.now(UTC) - _LONGEST_START)
        dead = [run for run in active if run.state.timestamp < cutoff]
        for run in dead:
            client.set_flow_run_state(run.id, Crashed(message=DIED), force=True)
        if len(dead) == len(active):
            self._free_the_slot(client)
        started = self._flow_runs(client, *_ACTIVE, "COMPLETED", "FAILED", "CRASHED", limit=1)
        if started and started[0].state.is_crashed() and started[0].id != self._handled:
            self._recover(client, started[0])
            self._handled = started[0].id

    def _flow_runs(self, client: Any, *states: str, limit: int | None = None) -> list[Any]:
        """The latest first."""
        found: list[Any] = client.read_flow_runs(
            deployment_filter=DeploymentFilter.model_validate({"id": {"any_": [self.deployment_id]}}),
            flow_run_filter=FlowRunFilter.model_validate({"state": {"type": {"any_": states}}}),
            sort=FlowRunSort.EXPECTED_START_TIME_DESC,
            limit=limit,
        )
        return found

    def _free_the_slot(self, client: Any) -> None:
        """Should a run have taken it just now, the plan's own lock still keeps runs apart."""
        limit = client.read_deployment(self.deployment_id).global_concurrency_limit
        if limit and limit.active_slots:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))

    def _recover(self, client: Any, crashed: Any) -> None:
        """Report it, and try once more at once. What kills a run twice is left to the next tick."""
        alarm = Alarm.remembered(self.workspace, self.plan)
        alarm.report_dead_runs()
        began = int((crashed.start_time or crashed.expected_start_time).timestamp())
        runs = runs_of_plan(self.workspace, alarm.name)
        if not runs or datetime.fromisoformat(runs[0]["time"]).timestamp() < began:
            alarm.report_failure(DIED)
        if _RETRY_TAG not in crashed.tags:
            client.create_flow_run_from_deployment(
                self.deployment_id, tags=[_RETRY_TAG], idempotency_key=f"after-{crashed.id}"
            )
