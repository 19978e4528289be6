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

_CHUNK_BYTES = 1 << 24
_OPENERS: dict[bytes, Callable[[bytes], Any]] = {
    rb"\x1f\x8b": lambda content: gzip.GzipFile(fileobj=io.BytesIO(content)),
    rb"BZh[1-9]1AY": lambda content: bz2.BZ2File(io.BytesIO(content)),
    rb"\xfd7zXZ": lambda content: lzma.LZMAFile(io.BytesIO(content)),  # noqa: SIM115
    rb"\x28\xb5\x2f\xfd": lambda content: pa.CompressedInputStream(pa.BufferReader(content), "zstd"),
}


def unpack(content: bytes | memoryview, name: str) -> tuple[bytes | memoryview, str]:
    """The bytes and name of the file inside; a file that is not compressed comes back as it is."""
    try:
        if content[:4] == b"PK\3\4":
            return _unzip(bytes(content), name)
        for start, opener in _OPENERS.items():
            if re.match(start, content):
                inner = re.sub(r"(?i)\.(gz|gzip|bz2|xz|zst)$", "", name)
                return _read_within_limit(partial(opener, bytes(content)), name), inner
        if name.lower().endswith(".dsjc"):
            unpacked = zlib.decompressobj().decompress(content, limits.UNPACKED_BYTES.value + 1)
            limits.UNPACKED_BYTES.check_data(len(unpacked), name)
            return unpacked, name
    except (OSError, EOFError, RuntimeError, ValueError, lzma.LZMAError, zlib.error, zipfile.BadZipFile):
        raise DataError(
            f"{name} cannot be unpacked: it is damaged, cut short or encrypted. Export it again."
        ) from None
    return content, name


def _unzip(content: bytes, name: str) -> tuple[bytes, str]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.UNPACKED_BYTES.check_data(sum(member.file_size for member in archive.infolist()), name)
    if "[Content_Types].xml" in archive.namelist():
        return content, name
    if "mimetype" in archive.namelist():
        raise DataError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
    members = [each for each in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.[^./]", each)]
    if len(members) != 1:
        raise DataError(f"{name} must hold one table, but holds {name_some(members) or 'none'}. Unpack it.")
    return archive.read(members[0]), members[0].rpartition("/")[2]


def _read_within_limit(open_stream: Callable[[], Any], name: str) -> bytes:
    """The size is measured first, without keeping anything, so that a refusal needs no memory."""
    size = 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            limits.UNPACKED_BYTES.check_data(size, name)
    with open_stream() as stream:
        return bytes(stream.read(size))
