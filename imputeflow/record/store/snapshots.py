"""Data versions: each input file and each parsed table is stored once, under its SHA-256."""

import json
import re
import secrets
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from imputeflow.data.dataset import Column, Dataset
from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.record.store.files import FORMAT, require_known_format, sha256_of, writing
from imputeflow.record.store.workspace import Workspace
from imputeflow.results import plain
from imputeflow.system import replace

_METADATA_KEY = b"imputeflow"


def with_metadata(table: pa.Table, metadata: dict[str, Any]) -> pa.Table:
    ours = json.dumps({"format": FORMAT, **metadata})
    return table.replace_schema_metadata({**(table.schema.metadata or {}), _METADATA_KEY: ours})


def metadata_of(schema: pa.Schema, path: Path) -> dict[str, Any]:
    metadata: dict[str, Any] = json.loads(schema.metadata[_METADATA_KEY])
    require_known_format(metadata, path.name)
    return metadata


def snapshot_file(workspace: Workspace, source: Path, sha256: str) -> str:
    """Store the bytes that had this hash when the run began. The suffixes tell a reader the format."""
    suffixes = (
        source.suffixes[-2:] if source.suffix.lower() in (".gz", ".bz2", ".xz", ".zst") else [source.suffix]
    )
    relative = f"data/{sha256}{''.join(suffixes)}"
    stored = workspace.artifact(relative)
    if stored.is_file() and sha256_of(stored) == sha256:
        require_unchanged(source, source, sha256)
        return relative
    with writing(stored) as partial:
        shutil.copyfile(source, partial)
        require_unchanged(source, partial, sha256)
    return relative


def require_unchanged(source: Path, copy: Path, sha256: str) -> None:
    if sha256_of(copy) != sha256:
        raise DataError(f"{source} changed while it was being read. Run again when it is whole.")


def snapshot_table(workspace: Workspace, frame: pd.DataFrame) -> tuple[str, str]:
    """Store a parsed table, so that it opens whatever later readers make of the input."""
    categories = {
        name: {"categories": plain(dtype.categories), "ordered": dtype.ordered}
        for name, dtype in frame.dtypes.items()
        # Parquet keeps only categories of text as they were.
        if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "biuf"
    }
    table = with_metadata(_as_arrow(frame), {"categories": categories})
    scratch = workspace.artifact(f"data/.partial-{secrets.token_hex(4)}")
    scratch.parent.mkdir(exist_ok=True)
    try:
        pq.write_table(
            table, scratch, use_dictionary=[f.name for f in table.schema if not pa.types.is_floating(f.type)]
        )
        sha256 = sha256_of(scratch)
        relative = f"data/{sha256}.parquet"
        with writing(workspace.artifact(relative)) as partial:
            replace(scratch, partial)
    finally:
        scratch.unlink(missing_ok=True)
    return relative, sha256


def _as_arrow(frame: pd.DataFrame) -> pa.Table:
    bare = frame.copy(deep=False)
    bare.attrs = {}
    try:
        return pa.Table.from_pandas(bare)
    except pa.ArrowException as error:
        column = re.search(r"for column (.*) with type", str(error.args[-1]))
        raise DataError(
            f"{f'Column {column[1]!r}' if column else 'The table'} cannot be kept as Parquet, as when it mixes numbers "
            "and text. Give it one type, for example with astype(str)."
        ) from None


def dataset_document(dataset: Dataset, file: str) -> dict[str, Any]:
    """What is known of a dataset beside the cells, which `file` holds."""
    return {
        "file": file,
        "id": dataset.id,
        "file_sha256": dataset.file_sha256,
        "events": [asdict(event) for event in dataset.events],
        "columns": [
            asdict(column) | {"value_labels": list(column.value_labels.items())}
            for column in dataset.columns.values()
        ],
        **({"left_out": sorted(dataset.left_out)} if dataset.left_out else {}),
        **({"found_events": dataset.found_events} if dataset.found_events else {}),
    }


def read_dataset(workspace: Workspace, document: dict[str, Any]) -> Dataset:
    path = workspace.artifact(document["file"])
    table = pq.read_table(path)
    categories = metadata_of(table.schema, path)["categories"]
    frame = table.to_pandas().astype(
        {name: pd.CategoricalDtype(**dtype) for name, dtype in categories.items()}
    )
    columns = {
        each["name"]: Column(
            **each | {"levels": tuple(each["levels"]), "value_labels": dict(each["value_labels"])}
        )
        for each in document["columns"]
    }
    events = tuple(Event(**event) for event in document["events"])
    left_out, found = frozenset(document.get("left_out", ())), document.get("found_events", {})
    return Dataset(frame, columns, document["id"], events, document["file_sha256"], left_out, found)
