"""A plan that is about to run, and the hashes that tell whether it has run before."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from imputeflow.data.blinded import blinded_copies
from imputeflow.data.cuts import NoCutError, with_newest_cut
from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import table_sha256
from imputeflow.data.questions import require_answers
from imputeflow.data.read import load_dataset
from imputeflow.endpoint import KEY as ENDPOINT_KEY
from imputeflow.errors import DataError, PlanError, UsageError
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.failures import standing_failure
from imputeflow.record.store.environment import code_version
from imputeflow.record.store.files import digest, sha256_of
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.load import Run
from imputeflow.record.store.mlflow_files import keep_mlflow_apart
from imputeflow.record.store.plans import plan_document, under_its_lock, without_paths
from imputeflow.record.store.record import Record
from imputeflow.record.store.signing import signing_key
from imputeflow.record.store.standing import note_unchanged
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.tracker import Tracker
from imputeflow.section import Key
from imputeflow.tables import ResultTable
from imputeflow.validation.suites import read_suite

if TYPE_CHECKING:
    from imputeflow.study.parts import Part

Progress = Callable[..., None]
_BLINDED = " (blinded)"


class Job:
    """Prefect stores an object with slots by its type's name, so no cell value reaches its database."""

    __slots__ = (
        *("plan", "name", "folder", "workspace", "force", "reason", "workers", "runner", "progress"),
        *("tracker", "suite", "inputs", "fingerprint", "dataset", "parts", "preview", "is_deployed"),
        "_blinded_folder",
    )

    def __init__(
        self,
        plan: Plan,
        source: Path,
        workspace: Workspace,
        *,
        force: bool = False,
        reason: str | None = None,
        workers: int | None = None,
        runner: str = "local",
        progress: Progress | None = None,
        preview: Callable[[ResultTable], None] = lambda table: None,
    ) -> None:
        """`source` is the plan's file, or the table's where there is none; it names a plan without a name."""
        if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int) or workers < 1):
            raise UsageError("The number of workers must be a whole number above 0.")
        signing_key()
        self.name = plan.name or source.stem
        if plan.blinded:  # A study of its own, so that it never meets the real one's lock, gates or history.
            self.name = f"{self.name.removesuffix(_BLINDED)}{_BLINDED}"
        self.plan = under_its_lock(workspace, plan.model_copy(update={"name": self.name}))
        self.folder = source.absolute().parent
        self.workspace, self.force, self.reason = keep_mlflow_apart(workspace), force, reason
        self.workers, self.runner, self.preview = workers, runner, preview
        self.progress: Progress = progress or (lambda *_: None)
        self.tracker = Tracker(workspace)
        self.is_deployed = False
        self.suite = read_suite(Path(plan.expectations)) if plan.expectations else None
        # What the checks before a run have worked out already; the flow does not repeat it.
        self.dataset: Dataset | None = None
        self.parts: tuple[Plan, list[Part]] | None = None
        try:
            content = self._open_sources()
        except (DataError, PlanError) as error:
            error.at_source = True
            raise
        document = without_paths(plan_document(self.plan))
        # Keys are sorted before hashing, but the order of analyses and options is part of a plan.
        self.fingerprint = digest([content, str(document), self.suite, code_version(), self.tracker.address])

    def _open_sources(self) -> list[str]:
        """Settles which files are the cut, and returns the hashes of all that will be read."""
        self.plan = with_newest_cut(self.plan)
        if self.plan.blinded:  # From here on only the copies are read, hashed, named and recorded.
            self._blinded_folder = TemporaryDirectory(prefix="imputeflow-")
            self.plan = blinded_copies(self.plan, None, Path(self._blinded_folder.name))
        sources = self.plan.sources
        self.inputs = {
            Path(each.path): self._hash(Path(each.path), (*key, "path"))
            for key, each in sources.items()
            if not each.is_database_address
        }
        self.inputs |= {Path(path): self._hash(Path(path), key) for path, key in self.plan.files.items()}
        content = list(self.inputs.values())
        # A SQLite file counts as a database: its newest rows may lie in a log beside it.
        if any(each.is_database_address or each.query for each in sources.values()):
            self.dataset = load_dataset(self.plan.data, self.plan.endpoint)
            content.append(table_sha256(self.dataset.frame))
            for part in self.plan.parts().values():
                if part.row_choice != self.plan.row_choice:
                    content.append(table_sha256(load_dataset(part.data, part.endpoint).frame))
        return content

    def _hash(self, path: Path, key: Key) -> str:
        if not path.is_file():
            if path.exists():  # Such as a folder, which the reader words best.
                load_dataset(self.plan.data, self.plan.endpoint)
            raise NoCutError(f"There is no file {path}. Check the path.", key)
        try:
            return sha256_of(path)
        except OSError as error:
            raise NoCutError(f"{path} cannot be read: {error.strerror}.", key) from None

    def prepared(self, dataset: Dataset) -> "tuple[Plan, list[Part]]":
        """The plan and its parts, checked against the table. A plan with estimands has its seed by now."""
        from imputeflow.study.parts import prepare_parts, with_seed

        if self.parts is None:
            plan = with_seed(self.plan) if self.plan.estimands else self.plan
            parts = prepare_parts(plan, dataset)
            require_answers(*((part.dataset, part.plan) for part in parts))
            self.parts = plan, parts
        return self.parts

    @property
    def cut(self) -> str:
        return "database" if self.plan.data.is_database_address else Path(self.plan.data.path).name

    def imputation_key(self, plan: Plan, table_hash: str, model: dict[str, Any]) -> str:
        """What the sets depend on. Raising m keeps the earlier sets, so m is not part of it."""
        document = without_paths(plan_document(plan))
        settings = {
            k: v for k, v in document["imputation"].items() if k not in ("m", "max_m", "mc_error_target")
        }
        # As text, since the order of an endpoint's rules is part of it.
        endpoint = [
            str(document[ENDPOINT_KEY]),
            *(self.inputs[Path(path)] for path in plan.endpoint.files.values()),
        ]
        return digest([table_hash, document["data"], endpoint, str(settings), model, code_version()])

    def record(self) -> Record:
        """The workspace's, as it stands now. Nothing is built on a ledger that does not verify."""
        record = Record(self.workspace)
        record.require_intact()
        return record

    def unchanged_run(self) -> Run | None:
        """The finished run with this data, plan, suite and code, if its record is still whole.

        An older cut that is delivered again must pass the gates against the cut that has been accepted since.
        """
        record = self.record()
        finished = [] if self.force else self._finished_in(record)
        for run in finished:
            if run.get("fingerprint") == self.fingerprint:
                is_superseded = run.get("table_sha256") != finished[0].get("table_sha256")
                if (self.plan.gates and is_superseded) or record.run_problems(run):
                    return None
                self.note_unchanged(run["run_id"])
                return Run(record, run, skipped=True)
        return None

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
        if self.dataset is not None and any(each.is_database_address for each in self.plan.sources.values()):
            seen = {run.get("table_sha256") for run in finished}
            return bool(finished) and table_sha256(self.dataset.frame) not in seen
        manifests = filter(None, map(record.manifest_of, finished))
        hashes = set(self.inputs.values())
        return bool(finished) and not any(
            hashes <= {each["sha256"] for each in manifest["inputs"]} for manifest in manifests
        )

    def note_unchanged(self, run_id: str) -> None:
        """The cut is still that run's. If the sources failed to open last time, that is over."""
        note_unchanged(self.workspace, run_id)
        if failure := standing_failure(self.workspace, self.name):
            note_unchanged(self.workspace, failure["run_id"])

    @property
    def staging_folder(self) -> Path:
        return self.workspace.folder("staging") / slug(self.name)
