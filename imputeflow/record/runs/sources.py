"""All that a run reads, settled: which file is the cut, where it came from, and the hashes of its content."""

from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import pandas as pd

from imputeflow.data.blinded import blinded_copies
from imputeflow.data.cut_errors import NoCutError
from imputeflow.data.cuts import with_newest_cut
from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import table_sha256
from imputeflow.data.raw import Source
from imputeflow.data.read import describe_for, load_dataset
from imputeflow.data.versions import Version, copy_into, dvc_version, needs_a_copy
from imputeflow.errors import UsageError
from imputeflow.plan.data import IN_MEMORY, SourcePlan
from imputeflow.plan.schema import Plan
from imputeflow.record.store.files import digest, sha256_of
from imputeflow.record.store.snapshots import dataset_document
from imputeflow.section import Key


class Sources:
    """`as_stated` is the plan with each pattern settled. In `plan`, each URL or folder has become a local file.

    `origins` has the address and the source's own version of each such file, and `content` the hashes that tell
    this cut from another.
    """

    def __init__(self, plan: Plan, frame: pd.DataFrame | None) -> None:
        if frame is not None:
            _require_named_columns(frame)
            in_memory = plan.data.model_copy(update={"path": IN_MEMORY, "as_of": None, "query": None})
            plan = plan.model_copy(update={"data": in_memory})
        self._frame = frame
        self._table: Dataset | None = None
        self._copies: dict[str, tuple[Path, object]] = {}
        self._scratch: TemporaryDirectory[str] | None = None
        self.origins: dict[Path, tuple[str, Version]] = {}
        self.as_stated = with_newest_cut(plan)
        if plan.blinded:  # From here on only the copies are read, hashed, named and recorded.
            self.as_stated = blinded_copies(self.as_stated, frame, self._new_folder())
        self.plan = plan = self.as_stated.with_paths(self._local_path)
        files = {each.path: (*key, "path") for key, each in plan.sources.items() if each.is_local}
        self.hashes = {Path(path): _hash(Path(path), key) for path, key in (files | plan.files).items()}
        self.content = list(self.hashes.values())
        self.estimand_tables: dict[str, Dataset] = {}
        # A SQLite file counts as a database: its newest rows may lie in a log beside it.
        if not all(each.is_kept_as_a_file for each in plan.sources.values()):
            self._table = self._read(plan)
            for name, part in plan.parts().items():
                if name and part.row_choice != plan.row_choice:
                    self.estimand_tables[name] = self._read(part)
            self.content += map(_content_hash, (self._table, *self.estimand_tables.values()))

    def _new_folder(self) -> Path:
        """It lasts as long as this object."""
        self._scratch = self._scratch or TemporaryDirectory(prefix="imputeflow-")
        return Path(mkdtemp(dir=self._scratch.name))

    def _local_path(self, table: SourcePlan, key: Key) -> str:
        source = Source(table, tuple(key))
        own = dvc_version(Path(table.path)) if table.is_local else {}
        if not needs_a_copy(source):
            self.origins[Path(table.path)] = table.path, own
            return table.path
        if table.path not in self._copies:
            copy = copy_into(self._new_folder(), source)
            self._copies[table.path] = copy.file, table.as_of
            self.origins[copy.file] = table.path, copy.version | own
        file, as_of = self._copies[table.path]
        if as_of != table.as_of:
            raise NoCutError("A run reads one version of a table. Give it the same `as_of` everywhere.", key)
        return str(file)

    def _read(self, plan: Plan) -> Dataset:
        if self._frame is not None and plan.data.is_in_memory:
            return describe_for(self._frame, plan.data, plan.endpoint)
        return load_dataset(plan.data, plan.endpoint)

    def table(self) -> Dataset:
        self._table = self._table or self._read(self.plan)
        return self._table

    @property
    def version(self) -> Version:
        """That of the plan's own table."""
        return self.origins.get(Path(self.plan.data.path), ("", {}))[1]

    @cached_property
    def name(self) -> str:
        """What the cut is called where nobody has named it."""
        data = self.plan.data
        name = Path(data.path).name if data.is_local else "frame" if data.is_in_memory else "database"
        if not data.is_kept_as_a_file:
            return f"{name} {table_sha256(self.table().frame)[:8]}"
        if "delta_version" in self.version:
            return f"{name} v{self.version['delta_version']}"
        # An object or a folder keeps its name from cut to cut.
        is_rewritten = self.version.keys() & {"version_id", "parts", "dvc_md5"}
        return f"{name} {self.hashes[Path(data.path)][:8]}" if is_rewritten else name


def _content_hash(dataset: Dataset) -> str:
    """A frame's dtypes and attrs may give the same cells other types."""
    types = [str(dtype) for dtype in dataset.frame.dtypes]
    return digest([table_sha256(dataset.frame), types, dataset_document(dataset, "")["columns"]])


def _require_named_columns(frame: pd.DataFrame) -> None:
    if not all(isinstance(name, str) for name in frame.columns):
        raise UsageError(
            "A recorded table's column names are text. Set frame.columns = frame.columns.astype(str)."
        )


def _hash(path: Path, key: Key) -> str:
    if not path.is_file():
        raise NoCutError(f"There is no file {path}. Check the path.", key)
    try:
        return sha256_of(path)
    except OSError as error:
        raise NoCutError(f"{path} cannot be read: {error.strerror}.", key) from None
