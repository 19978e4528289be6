"""Text cells: their spaces, the words that mean "missing", and levels that are spelled in several ways."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from datetime import time

BLANKS = " \t\r\n\v\f\xa0\u2002\u2003\u2007\u2009\u202f\u3000\u200b\ufeff"
_INVISIBLE = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2007": " ", "\u2009": " ", "\u200b": None, "\ufeff": None}
)
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # Full-width letters and digits.
_SPREADSHEET_TEXT = re.compile(r'="([^"]*)"')

# In lower case. These mean "missing" in any column, but for the exception in `na_is_a_place`.
MISSING_ANYWHERE = frozenset(
    [
        *(
            "na",
            "n/a",
            "n.a.",
            "n.a",
            "<na>",
            "nan",
            "-nan",
            "nat",
            "null",
            "(null)",
            "<null>",
            "\\n",
            ".",
            "?",
        ),
        *("#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"),
    ]
)
NOT_APPLICABLE = frozenset(["na", "n/a", "n.a.", "n.a"])
# These may be real answers, so they mean "missing" only among numbers or dates.
MISSING_AMONG_NUMBERS = frozenset(
    [
        *("none", "missing", "unknown", "unk", "-", "--", "---", "–", "—", "..", "...", "(blank)"),
        # REDCap's codes and their labels, and the time of a survey that was never finished.
        *("nask", "asku", "navu", "nav", "msk", "ni", "unknown (unk)", "not asked (nask)", "[not completed]"),
        *("asked but unknown (asku)", "not available (navu)", "masked (msk)", "no information (ni)"),
        *(f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz"),
    ]
)
_SIMPLE_UNIT = (
    r"([kdcmµμunp]?(g|m|l|mol|eq|i?u|s|pa|hz|w|j|cal)|fl|mmhg|bpm|°?[cf]|lbs?|oz|in|ft|min|hr?s?|d|wks?|mos?|yr?s?"
    r"|(second|minute|hour|day|week|month|year|point|unit|cell|beat|count)s?|sec|score|n"
    r"|x?10[\^*e]?[0-9⁰-⁹³]+|1\.73 ?m)"
    r"(\^?[23²³])?"
)
UNIT = rf"{_SIMPLE_UNIT}( ?/ ?{_SIMPLE_UNIT})*|/{_SIMPLE_UNIT}|[%‰$€£#]"
_REGIONS = frozenset(
    ["eu", "eur", "europe", "emea", "apac", "asia", "asia pacific", "latam", "latin america", "africa", "row"]
)
_PLACE_COLUMN = re.compile(
    r"(?i)region|countr|continent|market|territor|nation|^iso|^geo|analyte|param|testcd"
)
_ALLELE_PAIRS = re.compile(r"(?i)(?:([a-z])[/|]?\1 ?)+")
_CLOCK = re.compile(r"(?i)-?\d{1,4}[:h][0-5]\d(:[0-5]\d([.,]\d+)?)? ?([ap]\.?m\.?|z|[-+]\d\d:?\d\d)?")
_GRADES = frozenset(["mild", "moderate", "severe", "low", "high", "some", "slight", "minor", "partial", "+"])


def tidy(text: str) -> str:
    """Without outer or unusual spaces, with one kind of line end, and with accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip(BLANKS)
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    wrapped = text.startswith("=") and _SPREADSHEET_TEXT.fullmatch(
        text
    )  # ="007" keeps a spreadsheet's zeros.
    return wrapped[1] if wrapped else text


def folded(value: object) -> str:
    """One spelling for values that differ only in case, in spaces, or in a stop after a word. 1 2 is not 12."""
    text = " ".join(str(value).translate(_NARROW).casefold().split())
    return re.sub(r"(?<!\d) | (?!\d)|(?<=[^\W\d]{2})[.,;]$", "", text)


def na_is_a_place(name: str, others: Collection[str]) -> bool:
    """Whether NA is likelier North America, Namibia or sodium than "not available"."""
    lower = {value.lower() for value in others}
    if lower & {"north america", "namibia", "nam", "sodium"}:
        return False
    are_codes = bool(others) and all(re.fullmatch("[A-Z]{1,6}", value) for value in others)
    return bool(lower & _REGIONS) or (are_codes and _PLACE_COLUMN.search(name) is not None)


def are_clock_times(values: Iterable[object]) -> bool:
    return all(isinstance(value, time) or _CLOCK.fullmatch(str(value).strip()) for value in values)


def is_graded(others: Iterable[str]) -> bool:
    """Whether the levels are a scale, on which "None" or "-" is the lowest grade."""
    return any(value.lower() in _GRADES for value in others)


def are_genotypes(values: Sequence[str]) -> bool:
    """Whether the levels are pairs of alleles, such as AA, Aa and aa, whose case is their meaning."""
    is_pairs = all(_ALLELE_PAIRS.fullmatch(value) for value in values)
    return is_pairs and any(not value.isupper() and not value.islower() for value in values)


def merge_spellings(
    values: Sequence[str], counts: Sequence[int], declared: Iterable[object]
) -> dict[str, str]:
    """Each value's level: as the plan spells it, or else as most cells do. Declared levels stay apart."""
    if are_genotypes(values):
        return {value: value for value in values}
    listed = [level for level in declared if isinstance(level, str)]
    commonest_first = [
        value for _, value in sorted(zip(counts, values, strict=True), key=lambda pair: -pair[0])
    ]
    spelling: dict[str, str] = {}
    for value in (*(level for level in listed if level in values), *listed, *commonest_first):
        spelling.setdefault(folded(value), value)
    return {value: value if value in listed else spelling[folded(value)] for value in values}
