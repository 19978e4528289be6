"""Records and announces a run that cannot do so itself. People hear of one outage once, not at each tick."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from filelock import Timeout

from imputeflow.errors import ImputeflowError
from imputeflow.plan.gates import NotifyPlan
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.failures import DIED, close_dead_runs, record_failure, standing_failure
from imputeflow.record.store.files import read_json, write_json
from imputeflow.record.store.shared import refresh
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.local_store import TrackingError

if TYPE_CHECKING:
    from imputeflow.tasks.announce import Announcer


@dataclass(frozen=True)
class Alarm:
    """The name under which a plan's failures are recorded, and whom they are told."""

    workspace: Workspace
    name: str
    notify: NotifyPlan | None

    @classmethod
    def remembering(cls, workspace: Workspace, path: Path, plan: Plan) -> Self:
        """For a deployed plan, whose file may be broken or gone when it is next needed."""
        alarm = cls(workspace, str(plan.name), plan.notify)
        notify = plan.notify and plan.notify.model_dump(mode="json")
        with suppress(OSError):  # A full disk is for the run to report.
            write_json(_note(workspace, path), {"name": alarm.name, "notify": notify})
        return alarm

    @classmethod
    def remembered(cls, workspace: Workspace, path: Path) -> Self:
        try:
            known = read_json(_note(workspace, path))
        except (OSError, ValueError):
            return cls(workspace, path.stem, None)
        return cls(workspace, known["name"], known["notify"] and NotifyPlan(**known["notify"]))

    def known_failure(self, problem: str) -> str | None:
        """The run under which this very problem was reported, if nothing has gone well since."""
        with suppress(TrackingError):
            refresh(self.workspace, self.name)
        standing = standing_failure(self.workspace, self.name)
        return standing["run_id"] if standing and standing.get("problem") == problem else None

    def report_failure(self, problem: str, details: str | None = None) -> str | None:
        """Returns the failed run's id. People are told even where the ledger cannot be written."""
        run_id = None
        with suppress(OSError, ImputeflowError):
            if known := self.known_failure(problem):
                return known
            run_id = record_failure(self.workspace, self.name, problem, details)
        self._announcer(run_id, None).ending("failed", problem)
        return run_id

    def report_dead_runs(self) -> None:
        """Those that were killed outright. While the plan's lock is held, its run is alive."""
        with suppress(Timeout), self.workspace.lock_file(f"plan-{slug(self.name)}").acquire(timeout=0):
            for run in close_dead_runs(self.workspace, self.name, has_the_turn=False):
                self._announcer(run["run_id"], run.get("cut")).ending("failed", DIED)

    def send_unsent(self) -> None:
        self._announcer(None, None).send({})

    def _announcer(self, run_id: str | None, cut: str | None) -> "Announcer":
        from imputeflow.tasks.announce import Announcer

        return Announcer(self.workspace, self.name, self.notify, run_id, cut)


def _note(workspace: Workspace, path: Path) -> Path:
    return workspace.folder("deployed") / f"{deployed_name(path)}.json"


def deployed_name(path: Path) -> str:
    """Of the plan's note, and of the lock that its deployed run holds from start to end."""
    return f"deployed-{slug(str(path.absolute()))}"
