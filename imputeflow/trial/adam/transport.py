"""SAS transport files of version 5 (SAS technical note TS-140).

ReadStat writes a whole table at once. So it writes the rows in pieces, whose records are joined under one header.
"""

import re
import tempfile
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import pandas as pd

from imputeflow.errors import UsageError
from imputeflow.trial.adam.variables import Stream

_CARD = 80
_ROWS_AT_ONCE = 20_000
_FIRST_ROW = b"HEADER RECORD*******OBS     HEADER RECORD"
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"
# IBM's floating point runs from 16^-65 to 16^63, and ReadStat keeps less room at the top.
_SMALLEST, _LARGEST = 5.4e-79, 4.5e74
_SAS_TIME = {"date": ("DATE9.", pd.Timedelta(days=1)), "datetime": ("DATETIME20.", pd.Timedelta(seconds=1))}


def require_fit(stream: Stream) -> None:
    if problems := list(_problems(stream)):
        raise UsageError(
            "\n- ".join(
                ["This does not fit a transport file of version 5, and nothing is cut to fit:", *problems]
            )
            + "\nGive other names under submission.rename and labels under submission.labels, or write .json."
        )


def _problems(stream: Stream) -> Iterator[str]:
    named = [(f"The dataset's name {stream.name}, which is the file's,", stream.name, stream.label)]
    named += [(f"The name {each.name}", each.name, each.label) for each in stream.variables]
    for what, name, label in named:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,7}", name):
            yield f"{what} must be 8 ASCII letters, digits or underscores at most, and not start with a digit."
        if len(label) > 40 or not label.isascii():
            yield f"The label of {name} must be 40 ASCII characters at most: '{label}'."
    for each in stream.variables:
        if not each.is_ascii:
            yield f"{each.name} has text that is not ASCII, which SAS may read as other characters. Respell it."
        if each.length > 200:
            yield f"{each.name} has a value of {each.length} bytes, and 200 is the most."
        if each.extremes[0] < _SMALLEST or each.extremes[1] > _LARGEST:
            yield f"{each.name} has a number whose size is beyond {_SMALLEST} to {_LARGEST}."


def write_transport(stream: Stream, path: Path) -> None:
    """The header has the run's time, so a run always gives the same bytes."""
    width = sum(each.length for each in stream.variables)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, path.open("wb") as file:
        for piece in _pieces(stream):
            written = _through_readstat(stream, piece, Path(folder, "piece.xpt"))
            start = written.index(_FIRST_ROW) + _CARD
            if not file.tell():
                file.write(_stamped(written[:start], datetime.fromisoformat(stream.time)))
            file.write(written[start : start + len(piece) * width])
        file.write(b" " * (-file.tell() % _CARD))


def _pieces(stream: Stream) -> Iterator[pd.DataFrame]:
    waiting: list[pd.DataFrame] = []
    for block in stream.blocks():
        waiting.append(block)
        if sum(map(len, waiting)) >= _ROWS_AT_ONCE:
            yield pd.concat(waiting, ignore_index=True)
            waiting = []
    if waiting:
        yield pd.concat(waiting, ignore_index=True)


def _through_readstat(stream: Stream, piece: pd.DataFrame, scratch: Path) -> bytes:
    """A last row, which is not kept, gives each text its full width."""
    import pyreadstat

    columns = {}
    for each in stream.variables:
        values = piece[each.name]
        if each.type in _SAS_TIME:
            values = (values - pd.Timestamp("1960-01-01").as_unit("s")) / _SAS_TIME[each.type][1]
        last = "x" * each.length if each.type == "text" else 0.0
        columns[each.name] = pd.Series(
            [*values.tolist(), last], dtype=object if each.type == "text" else float
        )
    pyreadstat.write_xport(
        pd.DataFrame(columns),
        str(scratch),
        file_label=stream.label,
        column_labels=[each.label for each in stream.variables],
        table_name=stream.name,
        file_format_version=5,
        variable_format={
            each.name: _SAS_TIME[each.type][0] for each in stream.variables if each.type in _SAS_TIME
        },
    )
    return scratch.read_bytes()


def _stamped(header: bytes, time: datetime) -> bytes:
    """The library and its member each end one card with the time of creation, and begin the next with another."""
    stamp = f"{time:%d}{_MONTHS[3 * time.month - 3 :][:3]}{time:%y:%H:%M:%S}".encode()
    stamped = bytearray(header)
    for card in (2, 6):
        stamped[card * _CARD - 16 : card * _CARD + 16] = stamp * 2
    return bytes(stamped)
