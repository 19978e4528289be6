"""A plan that is about to run, and the hashes that tell whether it has run before."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import table_sha256
from imputeflow.data.questions import require_answers
from imputeflow.endpoint import KEY as ENDPOINT_KEY
from imputeflow.errors import DataError, PlanError, RecordError, UsageError
from imputeflow.plan.function import functions_in
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.failures import note_recovery
from imputeflow.record.runs.sources import Sources
from imputeflow.record.store.environment import code_version
from imputeflow.record.store.files import digest
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.load import Run
from imputeflow.record.store.plans import plan_document, require_a_shared_lock, under_its_lock, without_paths
from imputeflow.record.store.record import Record
from imputeflow.record.store.shared import entries_of_study
from imputeflow.record.store.signing import signing_key
from imputeflow.record.store.standing import note_unchanged
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.studies import Studies, connected
from imputeflow.record.tracking.tracker import Tracker, callers_run
from imputeflow.validation.suites import suite_of

if TYPE_CHECKING:
    from imputeflow.record.runs.head_start import HeadStart
    from imputeflow.study.parts import Part

Progress = Callable[..., None]
_BLINDED = " (blinded)"


def name_of(plan: Plan, source: Path | None) -> str:
    if not (name := plan.name or (source and source.stem)):
        raise UsageError("A plan that is no file needs a `name`, under which its runs are kept together.")
    # A dry run is a study of its own, so that it never meets the real one's lock, gates or history.
    return f"{name.removesuffix(_BLINDED)}{_BLINDED}" if plan.blinded else name


class Job:
    """Prefect stores an object with slots by its type's name, so no cell value reaches its database."""

    __slots__ = (
        *("plan", "name", "folder", "workspace", "force", "reason", "workers", "runner", "progress"),
        *("tracker", "suite", "sources", "fingerprint", "parts", "is_deployed"),
        *("named_cut", "experiment", "parent", "head_start"),
    )

    def __init__(
        self,
        plan: Plan,
        source: Path | None,
        workspace: Workspace,
        *,
        frame: pd.DataFrame | None = None,
        cut: str | None = None,
        experiment: str | None = None,
        force: bool = False,
        reason: str | None = None,
        workers: int | None = None,
        runner: str = "local",
        progress: Progress | None = None,
        opens_later: bool = False,
    ) -> None:
        """`source` is the plan's file, or the table's where there is none; it names a plan without a name.

        `frame` takes the place of the plan's table. With `opens_later`, the caller will call `open`.
        """
        if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int) or workers < 1):
            raise UsageError("The number of workers must be a whole number above 0.")
        if cut is not None and not (
            isinstance(cut, str) and cut.strip() and cut.isprintable() and len(cut) <= 200
        ):
            raise UsageError(
                'The name of a cut is one line of text, such as "2027-01", of up to 200 characters.'
            )
        if experiment is not None and not (isinstance(experiment, str) and experiment.strip()):
            raise UsageError("`experiment` is the name of an MLflow experiment.")
        name = name_of(plan, source)
        signing_key()
        self.name, self.named_cut = name, cut
        self.folder = source.absolute().parent if source else Path.cwd()
        self.force, self.reason, self.workers, self.runner = force, reason, workers, runner
        self.progress: Progress = progress or (lambda *_: None)
        self.is_deployed = False
        self._find_its_place(workspace, experiment)
        plan = plan.model_copy(update={"name": name})
        require_a_shared_lock(self.workspace, plan)
        self.plan = under_its_lock(self.workspace, plan)
        self._require_its_history()
        self.suite = suite_of(plan)
        self.sources: Sources | None = None
        self.fingerprint: str | None = None
        # What the checks before a run have worked out already; the flow does not repeat it.
        self.parts: tuple[Plan, list[Part]] | None = None
        self.head_start: HeadStart | None = None
        if not opens_later:
            self.open(frame)

    def _find_its_place(self, workspace: Workspace, experiment: str | None) -> None:
        """MLflow shows a run under the caller's only if both are in one experiment."""
        self.tracker, caller = Tracker(workspace), callers_run()
        self.parent: str | None = caller and caller.info.run_id
        if caller and not experiment:
            with self.tracker.talking():
                experiment = self.tracker.client.get_experiment(caller.info.experiment_id).name
        self.experiment = experiment or self.name
        self.workspace = connected(workspace, self.experiment, self.tracker)
        if self.workspace.server:
            self.record()

    def _require_its_history(self) -> None:
        """A study that MLflow has runs of must not begin again as if it were new."""
        server = self.workspace.server
        if not isinstance(server, Studies):
            return
        entries = entries_of_study(self.workspace, self.name)
        if any("study" in entry for entry in entries):
            return
        others = server.unlisted_runs(self.name, entries)
        if any("ledger" in run.data.tags for run in others) and not self.record().runs:
            raise RecordError(
                f"MLflow has runs of '{self.name}', and has lost their ledger, the experiment '{self.name} (ledger)'. "
                "Restore it from a backup, or give the plan another name."
            )
        has_accepted_cuts = any(run.data.tags.get("status") == "finished" for run in others)
        if has_accepted_cuts and self.plan.gates and not entries:
            raise UsageError(
                f"MLflow has earlier cuts of '{self.name}' for the gates to compare with, but their ledger is still in "
                "the workspace that ran them. Run the plan once from there, or give it another name."
            )

    def open(self, frame: pd.DataFrame | None) -> Sources:
        """Settles which files are the cut, and what tells it from any other."""
        try:
            self.sources = sources = Sources(self.plan, frame)
        except (DataError, PlanError) as error:
            error.at_source = True
            raise
        self.plan = sources.plan
        document = without_paths(plan_document(self.plan))
        is_shared = self.workspace.server is not None
        # Keys are sorted before hashing, but the order of analyses and options is part of a plan.
        self.fingerprint = digest([sources.content, str(document), self.suite, code_version(), is_shared])
        return sources

    @property
    def opened(self) -> Sources:
        assert self.sources
        return self.sources

    def prepared(self, dataset: Dataset) -> "tuple[Plan, list[Part]]":
        """The plan and its parts, checked against the table. A plan with estimands has its seed by now."""
        from imputeflow.study.parts import prepare_parts, with_seed

        if self.parts is None:
            plan = with_seed(self.plan) if self.plan.estimands else self.plan
            parts = prepare_parts(plan, dataset, self.opened.estimand_tables)
            require_answers(*((part.dataset, part.plan) for part in parts))
            self.parts = plan, parts
        return self.parts

    @property
    def cut(self) -> str | None:
        """None until the sources are open, unless the caller has named it."""
        return self.named_cut or (self.sources.name if self.sources else None)

    def imputation_key(self, plan: Plan, table_hash: str, model: dict[str, Any]) -> str:
        """What the sets depend on. Raising m keeps the earlier sets, so m is not part of it."""
        document = without_paths(plan_document(plan))
        settings = {
            k: v for k, v in document["imputation"].items() if k not in ("m", "max_m", "mc_error_target")
        }
        # As text, since the order of an endpoint's rules is part of it.
        endpoint = [
            str(document[ENDPOINT_KEY]),
            *(self.opened.hashes[Path(path)] for path in plan.endpoint.files.values()),
        ]
        return digest([table_hash, document["data"], endpoint, str(settings), model, code_version()])

    def record(self) -> Record:
        """The study's, as it stands now. Nothing is built on a ledger that does not verify."""
        record = Record(self.workspace, self.name)
        record.require_intact()
        return record

    def unchanged_run(self) -> Run | None:
        """The finished run with this data, plan, suite and code, if its record is still whole.

        An older cut that is delivered again must pass the gates against the cut that has been accepted since.
        A function may read anything, so a plan that has one is never taken to be unchanged.
        """
        record = self.record()
        has_functions = any(functions_in(part.analyses) for part in self.plan.parts().values())
        finished = [] if self.force or has_functions else self._finished_in(record)
        for run in finished:
            if self.is_the_same_as(run):
                is_superseded = run.get("table_sha256") != finished[0].get("table_sha256")
                if (
                    (self.plan.gates and is_superseded)
                    or record.run_problems(run)
                    or record.is_elsewhere(run)
                ):
                    return None
                self.note_unchanged(run["run_id"])
                return Run(record, run, skipped=True)
        return None

    def is_the_same_as(self, run: Entry) -> bool:
        """A run that another server holds is not the same: the team would not find it."""
        server = self.workspace.server
        is_held = server is None or run.get("study") == server.ledger_ids.get(self.name)
        return (
            is_held
            and run.get("fingerprint") == self.fingerprint
            and self.named_cut in (None, run.get("cut"))
        )

    def last_accepted_cut(self, table_hash: str) -> Run | None:
        """What the gates compare with: the last finished run on other data."""
        record = self.record()
        others = (run for run in self._finished_in(record) if run.get("table_sha256") != table_hash)
        return next((Run(record, run) for run in others), None)

    def _finished_in(self, record: Record) -> list[Entry]:
        return [run for run in record.runs_of(self.name) if run["status"] == "finished"]

    def is_a_new_cut(self) -> bool:
        """Whether the plan has finished before, and never on these data. Then a misfit is the cut's fault."""
        record = self.record()
        finished = self._finished_in(record)
        if not all(each.is_local for each in self.plan.sources.values()):
            seen = {run.get("table_sha256") for run in finished}
            return bool(finished) and table_sha256(self.opened.table().frame) not in seen
        manifests = filter(None, map(record.manifest_of, finished))
        hashes = set(self.opened.hashes.values())
        return bool(finished) and not any(
            hashes <= {each["sha256"] for each in manifest["inputs"]} for manifest in manifests
        )

    def note_unchanged(self, run_id: str) -> None:
        """The cut is still that run's."""
        note_unchanged(self.workspace, run_id)
        note_recovery(self.workspace, self.name)

    @property
    def staging_folder(self) -> Path:
        return self.workspace.folder("staging") / slug(self.name)
