"""Value labels that say that a code is no answer."""

import re
from collections.abc import Mapping
from typing import Any

from imputeflow.data.far_codes import is_all_nines

# These can mean nothing else.
_NONRESPONSE = (
    r"refus(ed|al)|(refuse[ds]?|decline[ds]?) to (answer|say|state)|(answer|respondent) refused"
    r"|(would )?(prefers?|rather) not (to )?(answer|say)|(do ?n[o']?t|does ?n[o']?t|did ?n[o']?t) know"
    r"|did ?n[o']?t answer|no answer|not (answered|ascertained|recorded|stated)|item non-? ?response"
    r"|(system|user)[ -]missing|missing (value|data)"
    r"|keine angabe|(antwort |angabe )?verweigert|wei(ß|ss) (ich )?nicht|ne sai[st] pas"
    r"|no (sabe|contesta)|weet niet|geen antwoord|non sa"
)
# A tumour shows no response, health has declined, a tooth is missing, and DK is Denmark.
_DOUBTFUL = (
    r"no (response|data|reply)|non-? ?respon(se|der)|declined?|refuses?|missing|unknown|not sure|dk|rf|n/?a|nsp"
    r"|not (available|known|reported|specified|done|measured)|can[' ]?(no)?t (choose|say|remember)"
    r"|sans réponse|non-? ?réponse|no responde|non risponde"
)
_INAPPLICABLE = (
    r"(item )?(not|non)[ -]?applicable|inapplicable|inap|iap|nap|n/a|does ?n[o']?t apply|not asked|not in universe"
    r"|niu|(valid |legitimate )?skip(ped)?|trifft nicht zu|no aplica|sans objet"
)
_JOINT = r"\s*(?:[/,;]|\bor\b)\s*"
_EITHER = f"(?:{_NONRESPONSE}|{_DOUBTFUL})"
_ANY = f"(?:{_NONRESPONSE}|{_DOUBTFUL}|{_INAPPLICABLE})"
# "DK / refused" is as sure as its surest part.
_SURE = re.compile(rf"(?:{_EITHER}{_JOINT})*(?:{_NONRESPONSE}|dk/(?:na|rf))(?:{_JOINT}{_EITHER})*")
_SKIPPED = re.compile(rf"(?:{_ANY}{_JOINT})*(?:{_INAPPLICABLE})(?:{_JOINT}{_ANY})*")
_POSSIBLE = re.compile(rf"{_ANY}(?:{_JOINT}{_ANY})*")


def means_no_answer(label: object) -> bool:
    """True of "Refused" and "-9. Don't know / no answer", but not of "Refused treatment" or "No response"."""
    return _SURE.fullmatch(_plain(label)) is not None or label == "(DK)"


def may_mean_no_answer(label: object) -> bool:
    return _POSSIBLE.fullmatch(_plain(label)) is not None


def nonresponse_codes(labels: Mapping[Any, str]) -> set[Any]:
    """A tooth may be "Missing", but not under a code such as -9 or 99."""

    def is_reserved(code: object) -> bool:
        return isinstance(code, int | float) and (code < 0 or is_all_nines(code))

    return {
        code
        for code, text in labels.items()
        if means_no_answer(text) or (_plain(text) == "missing" and is_reserved(code))
    }


def inapplicable_codes(labels: Mapping[Any, str]) -> set[Any]:
    return {code for code, text in labels.items() if _SKIPPED.fullmatch(_plain(text))}


def _plain(text: object) -> str:
    """Without its code in front, its brackets, and "(volunteered)" after it."""
    bare = re.sub(
        r"^[\[(]?-?\d+[\]).:= -]+|(?<=\w) *\((vol|spont|do not read|dk|rf|ref)[^)]*\)$",
        "",
        str(text).lower().replace("’", "'").strip(),
    )
    return " ".join(bare.strip("()[]<>.*- ").split())
