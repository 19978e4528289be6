"""Bytes as text, for plans and tables alike."""

import re

from charset_normalizer import from_bytes

_UNICODE = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
# What other code pages look like when they are read as Windows-1252, which has a letter for nearly every byte.
_NOT_WESTERN = re.compile(
    "[‚ƒ†‡ˆ‹ŽžŸ¤¦¨¬¯¸]|[À-ÿ]{3}|[a-z][¹³¼¾£¥„”•™][a-z]{2}|[Â-ß][\xa0-¿€‘-›]|[^\0-\x7f]{4}"
)


def decoded(content: bytes) -> tuple[str, bool] | None:
    """The text, and whether it was taken for Windows-1252. None if it is neither that nor Unicode.

    The library's own test of plausibility is off: it refuses French tables and passes Russian ones.
    """
    candidates = _UNICODE if b"\0" in content[:1000] else ["utf_8", "cp1252"]
    found = from_bytes(content, cp_isolation=candidates, threshold=100, preemptive_behaviour=False)
    best = next((each for each in found if each.encoding == "utf_8"), found.best())
    if best is None:
        return None
    text, is_western = str(best).lstrip("\ufeff"), best.encoding == "cp1252"
    # Any bytes with a zero among them pass for UTF-16, but then hold no delimiter, colon or line end.
    is_noise = (
        _NOT_WESTERN.search(text) if is_western else b"\0" in content and not re.search("[,;:\r\n]", text)
    )
    return None if is_noise else (text, is_western)
