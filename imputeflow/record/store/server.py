"""What the record needs of a team's server. record/tracking/studies.py does it with MLflow."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol


class HeldLedger(NamedTuple):
    """A study's ledger as the server holds it. `problems` are those that its lines cannot show."""

    id: str
    name: str
    lines: list[bytes]
    problems: list[str]


class Server(Protocol):
    address: str
    # The id of each study's ledger, as last seen there.
    ledger_ids: dict[str, str]

    def ledgers(self, name: str | None) -> list[HeldLedger]:
        """That of one study, if it has one, or those of all."""

    def open_ledger(self, name: str) -> str:
        """The id of the study's ledger, which is begun if there is none."""

    def add_line(self, ledger_id: str, position: int, line: bytes) -> bool:
        """False if another line has taken that position. Of two callers at once, only one can succeed."""

    def keep_note(self, ledger_id: str, key: str, text: str) -> None:
        """Keep it beside the ledger, in place of any under that key. It is no part of the record."""

    def note(self, ledger_id: str, key: str) -> str | None:
        """The last that was kept under that key."""

    def upload(self, ledger_id: str, path: Path) -> None:
        """Keep a file with the ledger."""

    def download(self, wanted: Mapping[Path, tuple[str, str]]) -> None:
        """Write to each path the file that a run or a ledger of that id has under that name, if it has one."""
