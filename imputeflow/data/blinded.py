"""Copies of a plan's tables with dummy arms. A dry run reads and records only these, so it cannot meet a true arm."""

import json
import warnings
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from imputeflow.data.formats.arrow import VALUE_LABELS
from imputeflow.data.source_table import SourceTable, read_one, source_of
from imputeflow.plan.data import SourcePlan
from imputeflow.plan.schema import Plan
from imputeflow.section import Key

# A Parquet file needs none of them.
_READING_KEYS = {name: field.default for name, field in SourcePlan.model_fields.items() if name != "path"}


def blinded_copies(plan: Plan, frame: pd.DataFrame | None, folder: Path) -> Plan:
    """The plan with each table replaced by its copy in `folder`. `frame` is the table that is in memory."""
    tables = {key: _read(plan, key, frame) for key in plan.sources}
    endpoint = next(iter(plan.parts().values())).endpoint
    blinded = endpoint.blinded({key: table.frame for key, table in tables.items()}, plan)
    copies = {}
    for number, (key, source) in enumerate(plan.sources.items()):
        stem = Path(source.path).name.split(".")[0] if not source.is_database_address else "table"
        copies[key] = path = folder / str(number) / f"{stem}.parquet"
        path.parent.mkdir()
        _write(blinded[key], tables[key], path)
    return plan.with_sources(
        lambda source, key: source.model_copy(update=_READING_KEYS | {"path": str(copies[key])})
    )


def _read(plan: Plan, key: Key, frame: pd.DataFrame | None) -> SourceTable:
    source = plan.sources[key]
    if frame is not None and key == ("data",):
        labels, value_labels = (dict(frame.attrs.get(name, {})) for name in ("labels", "value_labels"))
        return SourceTable(frame.reset_index(drop=True), labels, value_labels, [], None, {})
    data = plan.parts()[str(key[1])].data if key[0] == "estimands" else plan.data
    table = read_one(source_of(source, key, data), data)
    for event in (each for each in table.events if each.needs_action):
        warnings.warn(f"{event.column}: {event.message}" if event.column else event.message, stacklevel=2)
    return table


def _write(frame: pd.DataFrame, read: SourceTable, path: Path) -> None:
    table = pa.Table.from_pandas(frame, preserve_index=False)

    def labelled(field: pa.Field) -> pa.Field:
        words = read.value_labels.get(field.name)
        known = {
            b"label": read.labels.get(field.name),
            VALUE_LABELS: words and json.dumps(list(words.items())),
        }
        return field.with_metadata({key: text for key, text in known.items() if text})

    parquet.write_table(table.cast(pa.schema(map(labelled, table.schema))), path)
