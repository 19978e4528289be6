"""CDISC's Dataset-JSON 1.1, as one document or with a line for each row."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from imputeflow import __version__
from imputeflow.trial.adam.variables import Stream, Variable

_TYPES = {"text": "string", "integer": "integer", "float": "double", "date": "date", "datetime": "datetime"}
_TIMES = {"date": ("DATE9.", "%Y-%m-%d"), "datetime": ("DATETIME20.", "%Y-%m-%dT%H:%M:%S")}
_dump = partial(json.dumps, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def write_dataset_json(stream: Stream, by_line: bool, path: Path) -> None:
    head = {
        "datasetJSONCreationDateTime": stream.time[:19] + "Z",
        "datasetJSONVersion": "1.1.0",
        "sourceSystem": {"name": "imputeflow", "version": __version__},
        "studyOID": stream.study,
        "itemGroupOID": f"IG.{stream.name}",
        "records": stream.records,
        "name": stream.name,
        "label": stream.label,
        "columns": [_column(stream.name, each) for each in stream.variables],
    }
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_dump(head) if by_line else _dump(head)[:-1] + ',"rows":[')
        for at, row in enumerate(_rows(stream)):
            file.write(("\n" if by_line or not at else ",\n") + _dump(row))
        file.write("\n" if by_line else "]}\n")


def _column(dataset: str, each: Variable) -> dict[str, object]:
    column: dict[str, object] = {
        "itemOID": f"IT.{dataset}.{each.name}",
        "name": each.name,
        "label": each.label,
    }
    column["dataType"] = _TYPES[each.type]
    if each.type in _TIMES:
        column |= {"targetDataType": "integer", "displayFormat": _TIMES[each.type][0]}
    if each.type == "text":
        column["length"] = each.length
    return column | ({"keySequence": each.key} if each.key else {})


def _rows(stream: Stream) -> Iterator[tuple[object, ...]]:
    for block in stream.blocks():
        yield from zip(*(_cells(block[each.name], each) for each in stream.variables), strict=True)


def _cells(values: pd.Series, each: Variable) -> list[object]:
    if each.type == "text":
        return [text or None for text in values.tolist()]
    if each.type in _TIMES:
        values = values.dt.strftime(_TIMES[each.type][1])
    cells = values.astype("Int64") if each.type == "integer" else values
    return list(cells.astype(object).where(values.notna(), None).tolist())
