"""Text files as UTF-8, whatever they were saved in."""

import numpy as np

from imputeflow.data.raw import Source
from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.plan.text import decoded


def as_utf8(content: bytes | memoryview, name: str, source: Source) -> tuple[bytes | memoryview, list[Event]]:
    if encoding := source.plan.encoding:
        try:
            return str(content, encoding).lstrip("\ufeff").encode(errors="replace"), []
        except UnicodeError:
            raise source.error(
                f"{name} is not in {encoding} throughout. Save it as UTF-8.", "encoding"
            ) from None
    if np.frombuffer(content, np.int8).min(initial=1) > 0:  # ASCII needs no decoding.
        return content, []
    key = source.key_name("encoding")
    if (found := decoded(bytes(content))) is None:
        if b"\0" in bytes(content):
            raise DataError(
                f"{name} is neither text nor a format that can be read. Export it as CSV or Parquet."
            )
        raise DataError(
            f"{name} is not UTF-8, and does not say which code page it is in. Set {key}, such as cp1252 (Western), "
            "cp1250 (Central European), cp1251 (Cyrillic) or cp932 (Japanese)."
        )
    text, is_assumed = found
    message = f"{name} is not UTF-8 and was read as Windows-1252. If its letters look wrong, set {key}."
    return text.encode(), [Event("encoding_assumed", None, message)] if is_assumed else []
