"""Opens a source, and picks its reader by the file's first bytes, since names are often wrong."""

import hashlib
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from imputeflow.data.dataset import Layout
from imputeflow.data.formats.database import read_query
from imputeflow.data.formats.unpack import unpack
from imputeflow.data.raw import RawTable, Source
from imputeflow.data.versions import copy_into, needs_a_copy
from imputeflow.errors import DataError, ImputeflowError, suggest
from imputeflow.plan import limits

_SQLITE = b"SQLite format 3\0"
_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
# First bytes, usual suffixes, and the reader as module.function.
_FORMATS: dict[str, tuple[tuple[bytes, ...], tuple[str, ...], str]] = {
    "Parquet": ((b"PAR1\x15",), (".parquet", ".pq"), "arrow.read_parquet"),
    "Feather": ((b"ARROW1\0", b"FEA1"), (".feather", ".arrow"), "arrow.read_feather"),
    "OpenDocument": ((), (".ods",), "opendocument.read_ods"),
    "Excel 97": ((b"\xd0\xcf\x11\xe0",), (), "old_workbook.read_xls"),
    "Excel": ((b"PK\3\4",), (".xlsx", ".xlsm"), "workbook.read_workbook"),
    "SAS transport": ((b"HEADER RECORD*******LIB",), (".xpt",), "statistical.read_xport"),
    "SAS": ((_SAS7BDAT,), (".sas7bdat",), "statistical.read_sas7bdat"),
    "Stata": ((b"<stata_dta>",), (".dta",), "statistical.read_dta"),
    "SPSS": ((b"$FL2", b"$FL3"), (".sav", ".zsav"), "statistical.read_sav"),
    "SPSS portable": ((), (".por",), "statistical.read_por"),
    "Dataset-JSON": ((), (".json", ".ndjson", ".dsjc"), "dataset_json.read_dataset_json"),
    "text": ((), (), "delimited.read_delimited"),
}
# Formats that show themselves only some way into the file.
_MARKS = {
    "OpenDocument": re.compile(
        rb"(?s)PK\x03\x04.{26}mimetype.{0,40}application/vnd.oasis.opendocument.spreadsheet"
    ),
    "SPSS portable": re.compile(rb"(?s).{456,470}SPSSPORT[A-Z][0-9]/"),
}
_WORKBOOKS = ("Excel", "Excel 97", "OpenDocument")
_KEYS_OF_SOME_FORMATS = {
    "sheet": _WORKBOOKS,
    "delimiter": ("text",),
    "header_row": ("text", *_WORKBOOKS),
    "query": (),
}
_REFUSED = {
    b"**COMPRESSED**": "a PROC CPORT file, which only SAS reads. Write it with the XPORT engine",
    b"%PDF-": "a PDF. Export the table itself, as CSV",
    b"X\n\0\0\0": "an R data file. Write it as Parquet or CSV",
    b"RDX3\n": "an R data file. Write it as Parquet or CSV",
}


def read_source(source: Source) -> tuple[RawTable, str | None]:
    """The table, and the SHA-256 of the very bytes that were parsed (None for a database server)."""
    if source.plan.is_database_address:
        return read_query(source), None
    content, name = content_of(source)
    with ThreadPoolExecutor(1) as meanwhile:
        digest = meanwhile.submit(hashlib.sha256, content)
        table = (
            read_query(source)
            if content[: len(_SQLITE)] == _SQLITE
            else _parse(*unpack(content, name), source)
        )
        return table, digest.result().hexdigest()


def content_of(source: Source) -> tuple[bytes | memoryview, str]:
    """The bytes of its file, and that file's name."""
    if source.plan.is_in_memory:
        raise source.error("This key is required, unless Python passes the table as `data`. Add it.")
    path = Path(source.plan.path)
    if not needs_a_copy(source):
        return _read_bytes(path, source), path.name
    with TemporaryDirectory(prefix="imputeflow-") as folder:
        path = copy_into(Path(folder), source).file
        return _read_bytes(path, source), path.name


def _parse(content: bytes | memoryview, name: str, source: Source) -> RawTable:
    kind = _format_of(bytes(content[:600]), name)
    for key, formats in _KEYS_OF_SOME_FORMATS.items():
        if getattr(source.plan, key) is not None and kind not in formats:
            raise source.error(
                f"This key does not apply to {name}, which is {_a_file(kind)}. Remove it.", key
            )
    module, function = _FORMATS[kind][2].split(".")
    reader: Callable[[bytes | memoryview, str, Source], RawTable] = getattr(
        import_module(f"{__package__}.{module}"), function
    )
    try:
        table = reader(content if kind == "text" else bytes(content), name, source)
    except (ImputeflowError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors, and their texts may quote cells.
        raise DataError(
            f"{name} cannot be read as {_a_file(kind)} ({type(error).__name__}). It may be damaged or cut "
            "short: export it again."
        ) from None
    is_header_guessed = kind in _KEYS_OF_SOME_FORMATS["header_row"] and source.plan.header_row is None
    rows = len(table.columns[0]) if table.columns else 0
    table.layout = Layout(kind, rows, table.delimiter, is_header_guessed)
    return table


def _a_file(kind: str) -> str:
    return f"{'an' if kind.startswith(('Excel', 'Open', 'SPSS')) else 'a'} {kind} file"


def _read_bytes(path: Path, source: Source) -> bytes | memoryview:
    try:
        if path.is_file():
            limits.FILE_BYTES.check_data(path.stat().st_size, path.name)
            # NumPy's memory comes in huge pages, which fill faster. Only text is read without a copy of it.
            is_text = path.suffix.lower() in (".csv", ".tsv", ".txt")
            return np.fromfile(path, np.uint8).data if is_text else path.read_bytes()
        if path.exists():
            raise source.error(f"{path} is not a file. Give the path of one table.")
        near = (
            suggest(path.name, [each.name for each in path.parent.glob("*")]) if path.parent.is_dir() else ""
        )
    except (OSError, ValueError) as error:
        raise source.error(f"{path} cannot be opened ({getattr(error, 'strerror', error)}).") from None
    raise source.error(f"There is no file {path}. {near if near.startswith('Did') else 'Check the path.'}")


def _format_of(head: bytes, name: str) -> str:
    if not head:
        raise DataError(f"{name} is empty. Export the table again.")
    for start, remedy in _REFUSED.items():
        if head.startswith(start):
            raise DataError(f"{name} is {remedy}.")
    by_mark = (kind for kind, mark in _MARKS.items() if mark.match(head))
    if head.startswith(b"PK") and name.lower().endswith(".ods") and b"[Content_Types]" not in head:
        return "OpenDocument"
    by_content = (kind for kind, (starts, _, _) in _FORMATS.items() if head.startswith(starts))
    by_name = (kind for kind, (_, suffixes, _) in _FORMATS.items() if name.lower().endswith(suffixes))
    return next(by_mark, None) or next(by_content, None) or next(by_name, "text")
