"""Text that is not UTF-8 and does not say what it is."""

import re

# What other code pages, or UTF-8, look like when read as Windows-1252.
_NOT_WESTERN = re.compile(
    "[\ufffd‚ƒ†‡ˆ‹ŽžŸ¤¦¨¬¯¸]|[À-ÿ]{3}|[a-z][¹³¼¾£¥„”•™][a-z]{2}|[Â-ß][\xa0-¿€‘-›]|[^\0-\x7f]{4}"
)


def as_western(content: bytes) -> str | None:
    """The text as Windows-1252, or None if it would not look like a Western European language."""
    text = content.decode("cp1252", errors="replace")
    return None if _NOT_WESTERN.search(text) else text
