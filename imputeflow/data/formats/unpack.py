"""Compressed files, unpacked in memory and never past the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa

from imputeflow.errors import DataError, name_some
from imputeflow.plan import limits

_CHUNK_BYTES = 1 << 22
# About a second's work in the slowest format.
_SAMPLE_BYTES = 1 << 24
_Opener = Callable[[io.BytesIO], Any]
_OPENERS: dict[bytes, _Opener] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.input_stream, compression="zstd"),
}


def unpack(content: bytes | memoryview, name: str) -> tuple[bytes | memoryview, str]:
    """The bytes and name of the file inside; a file that is not compressed comes back as it is."""
    try:
        if content[:4] == b"PK\3\4":
            return _unzip(bytes(content), name)
        for start, opener in _OPENERS.items():
            if re.match(start, content):
                return _within_limit(opener, content, name), re.sub(r"(?i)\.(gz|gzip|bz2|xz|zst)$", "", name)
        if name.lower().endswith(".dsjc"):  # A zlib stream, which Arrow's gzip reader takes too.
            return _within_limit(partial(pa.input_stream, compression="gzip"), content, name), name
    except (OSError, EOFError, RuntimeError, ValueError, lzma.LZMAError, zlib.error, zipfile.BadZipFile):
        raise DataError(
            f"{name} cannot be unpacked: it is damaged, cut short or encrypted. Export it again."
        ) from None
    return content, name


def open_archive(content: bytes, name: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.UNPACKED_BYTES.check_data(sum(member.file_size for member in archive.infolist()), name)
    return archive


def _unzip(content: bytes, name: str) -> tuple[bytes, str]:
    archive = open_archive(content, name)
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):  # A workbook.
        return content, name
    members = [each for each in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.[^./]", each)]
    if len(members) != 1:
        raise DataError(f"{name} must hold one table, but holds {name_some(members) or 'none'}. Unpack it.")
    return archive.read(members[0]), members[0].rpartition("/")[2]


def _within_limit(opener: _Opener, content: bytes | memoryview, name: str) -> bytes:
    """Unpacking up to the limit would take minutes and all the memory, so the rest is taken to unpack alike."""
    packed, unpacked = io.BytesIO(content), io.BytesIO()
    with opener(packed) as stream:
        while unpacked.write(stream.read(_CHUNK_BYTES)):
            size = unpacked.tell()
            limits.UNPACKED_BYTES.check_data(size, name)
            if size > _SAMPLE_BYTES:
                limits.UNPACKED_BYTES.check_data(
                    size * len(content) / packed.tell(), f"Judged by its first part, {name}"
                )
    return unpacked.getvalue()
