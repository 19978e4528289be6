"""Text files as UTF-8, whatever they were saved in."""

import codecs
import re

import numpy as np

from imputeflow.data.raw import Source
from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.plan.codepage import as_western

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(content: bytes | memoryview, name: str, source: Source) -> tuple[bytes | memoryview, list[Event]]:
    head = bytes(content[:2000])
    marked = next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or source.plan.encoding or _unmarked_utf16(head)
    if encoding is None and np.frombuffer(content, np.uint8).max(initial=0) < 128:
        return content, []
    try:
        text = str(content, encoding or "utf-8")
    except UnicodeError as error:
        if marked:
            raise DataError(f"{name} is not in {marked} throughout. Save it again, as UTF-8.") from None
        if source.plan.encoding:
            raise source.error(
                f"{name} is not in {encoding} throughout. Save it as UTF-8.", "encoding"
            ) from None
        return _from_code_page(bytes(content), name, source, getattr(error, "start", 0))
    return text.lstrip("\ufeff").encode(errors="replace"), []


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 8 or min(even, odd) > len(head) / 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _from_code_page(content: bytes, name: str, source: Source, first: int) -> tuple[bytes, list[Event]]:
    if b"\0" in content:
        raise DataError(f"{name} is neither text nor a format that can be read. Export it as CSV or Parquet.")
    text = as_western(content)
    key = source.key_name("encoding")
    if text is None:
        line = len(re.findall(rb"\r\n|\r|\n", content[:first])) + 1
        raise DataError(
            f"{name} is not UTF-8 (see line {line}), and does not say which code page it is in. Set {key}, "
            "such as cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic) or cp932 (Japanese)."
        )
    message = f"{name} is not UTF-8 and was read as Windows-1252. If its letters look wrong, set {key}."
    return text.encode(), [Event("encoding_assumed", None, message)]
