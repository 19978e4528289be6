"""Opens a source, and picks its reader by the file's first bytes, since names are often wrong."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

from imputeflow.data.formats.database import read_query
from imputeflow.data.formats.unpack import unpack
from imputeflow.data.raw import RawTable, Source
from imputeflow.errors import DataError, ImputeflowError, suggest
from imputeflow.plan import limits

_SQLITE = b"SQLite format 3\0"
_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
# First bytes, usual suffixes, and the reader as module.function.
_FORMATS: dict[str, tuple[tuple[bytes, ...], tuple[str, ...], str]] = {
    "Parquet": ((b"PAR1\x15",), (".parquet", ".pq"), "arrow.read_parquet"),
    "Feather": ((b"ARROW1\0", b"FEA1"), (".feather", ".arrow"), "arrow.read_feather"),
    "Excel": ((b"PK\3\4",), (".xlsx", ".xlsm"), "workbook.read_workbook"),
    "SAS transport": ((b"HEADER RECORD*******LIB",), (".xpt",), "statistical.read_xport"),
    "SAS": ((_SAS7BDAT,), (".sas7bdat",), "statistical.read_sas7bdat"),
    "Stata": ((b"<stata_dta>",), (".dta",), "statistical.read_dta"),
    "SPSS": ((b"$FL2", b"$FL3"), (".sav", ".zsav"), "statistical.read_sav"),
    "Dataset-JSON": ((), (".json", ".ndjson", ".dsjc"), "dataset_json.read_dataset_json"),
    "text": ((), (), "delimited.read_delimited"),
}
_KEYS_OF_SOME_FORMATS = {
    "sheet": ("Excel",),
    "delimiter": ("text",),
    "header_row": ("text", "Excel"),
    "query": (),
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as a plain .xlsx",
    b"**COMPRESSED**": "a PROC CPORT file, which only SAS reads. Write it with the XPORT engine",
    b"%PDF-": "a PDF. Export the table itself, as CSV",
    b"X\n\0\0\0": "an R data file. Write it as Parquet or CSV",
    b"RDX3\n": "an R data file. Write it as Parquet or CSV",
}


def read_source(source: Source) -> tuple[RawTable, str | None]:
    """The table, and the SHA-256 of the very bytes that were parsed (None for a database server)."""
    if source.plan.is_database_address:
        return read_query(source), None
    path = Path(source.plan.path)
    content = _read_bytes(path, source)
    with ThreadPoolExecutor(1) as meanwhile:
        digest = meanwhile.submit(hashlib.sha256, content)
        table = (
            read_query(source) if content.startswith(_SQLITE) else _parse(*unpack(content, path.name), source)
        )
        return table, digest.result().hexdigest()


def _parse(content: bytes, name: str, source: Source) -> RawTable:
    kind = _format_of(content, name)
    for key, formats in _KEYS_OF_SOME_FORMATS.items():
        if getattr(source.plan, key) is not None and kind not in formats:
            raise source.error(f"This key does not apply to {name}, which is a {kind} file. Remove it.", key)
    module, function = _FORMATS[kind][2].split(".")
    reader: Callable[[bytes, str, Source], RawTable] = getattr(
        import_module(f"{__package__}.{module}"), function
    )
    try:
        return reader(content, name, source)
    except ImputeflowError:
        raise
    except MemoryError:
        raise DataError(f"{name} does not fit in memory. Export fewer rows or columns.") from None
    except Exception as error:  # Each library has its own errors, and their texts may quote cells.
        raise DataError(
            f"{name} cannot be read as a {kind} file ({type(error).__name__}). It may be damaged or cut "
            "short: export it again."
        ) from None


def _read_bytes(path: Path, source: Source) -> bytes:
    try:
        if path.is_file():
            limits.FILE_BYTES.check_data(path.stat().st_size, path.name)
            return path.read_bytes()
        if path.exists():
            raise source.error(f"{path} is not a file. Give the path of one table.")
        near = (
            suggest(path.name, [each.name for each in path.parent.glob("*")]) if path.parent.is_dir() else ""
        )
    except (OSError, ValueError) as error:
        raise source.error(f"{path} cannot be opened ({getattr(error, 'strerror', error)}).") from None
    raise source.error(f"There is no file {path}. {near if near.startswith('Did') else 'Check the path.'}")


def _format_of(content: bytes, name: str) -> str:
    if not content:
        raise DataError(f"{name} is empty. Export the table again.")
    for start, remedy in _REFUSED.items():
        if content.startswith(start):
            raise DataError(f"{name} is {remedy}.")
    by_content = (kind for kind, (starts, _, _) in _FORMATS.items() if content.startswith(starts))
    by_name = (kind for kind, (_, suffixes, _) in _FORMATS.items() if name.lower().endswith(suffixes))
    return next(by_content, None) or next(by_name, "text")
