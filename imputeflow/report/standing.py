"""A run's standing: its lock, its signatures, whether it verifies, and why it was made."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from imputeflow.report.page import render_page

_ASSENT = (
    "(approved?|approval|reviewed|review|authored|author|authorship|accepted|checked|verified|validated|"
    "released|responsibility|signed|signed off|final|ok|qc|qc passed)"
)
_PLAIN_ASSENT = re.compile(rf"{_ASSENT}(,? (and |& )?{_ASSENT})*(?P<purpose> (for|by) [\w' -]+)?\.?")
_RESERVATION = re.compile(r"\b(no|not|never|but|except|unless|only|until|pending|if|reject\w*|withdraw\w*)\b")
# The marks that standing.html puts around itself. Users' text is escaped, so it cannot hold them.
_OWN_PLACE = re.compile(rb"<!-- standing -->.*?<!-- /standing -->", re.DOTALL)


def is_assent(meaning: str) -> bool:
    """A signature's meaning is free text. What is not plainly an assent is put before a reader."""
    found = _PLAIN_ASSENT.fullmatch(" ".join(meaning.lower().split()))
    return found is not None and not _RESERVATION.search(found["purpose"] or "")


@dataclass(frozen=True)
class Signature:
    signer: str
    meaning: str
    time: str
    key: str | None


@dataclass(frozen=True)
class Lock:
    """`deviations` is None for a run that ended with no record to compare."""

    time: str
    user: str
    deviations: Sequence[str] | None
    runs_before: int = 0
    earlier_locks: int = 0


@dataclass(frozen=True)
class Standing:
    """`problems` are those of the run's own record, or None where it has no sealed one. `links` are by label."""

    run_id: str
    lock: Lock | None = None
    reason: str | None = None
    signatures: Sequence[Signature] = ()
    problems: Sequence[str] | None = None
    links: Mapping[str, str] = field(default_factory=dict)
    # Where its files are: in this workspace, on the team's server, or only with the worker that made it.
    kept: Literal["here", "on the server", "elsewhere"] = "here"

    @property
    def deviations(self) -> Sequence[str]:
        return (self.lock.deviations or ()) if self.lock else ()

    @property
    def objections(self) -> list[Signature]:
        """Only its own signer, with the same key, can lift an objection, by signing again."""
        last = {(each.signer, each.key): each for each in self.signatures}
        return [each for each in last.values() if not is_assent(each.meaning)]


def with_standing(report: bytes, standing: Standing) -> bytes:
    """A sealed report under the standing that its run has now."""
    block = render_page("standing.html", standing=standing, is_being_sealed=False).encode()
    return _OWN_PLACE.sub(b"", report, count=1).replace(b"</header>", b"</header>\n" + block, 1)
