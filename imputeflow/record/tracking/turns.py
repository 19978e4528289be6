"""Runs of one study never overlap, whichever machines they are on.

A worker claims the param `turn.000007` of the study's ledger, and while it lives it keeps changing the tag of that
name. The next turn is free once the tag says "over", or has long stood still.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from imputeflow.record.store.files import digest
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.studies import Studies

_SECONDS_BETWEEN_SIGNS = 10.0
_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_OF_SILENCE = 120.0
_OVER = "over"


@contextmanager
def taking_the_turn(workspace: Workspace, name: str, on_wait: Callable[[], None]) -> Iterator[None]:
    """Within this block, any other run of the study that has no ending is dead."""
    with workspace.lock(f"plan-{slug(name)}", on_wait):
        if not isinstance(server := workspace.server, Studies):
            yield
            return
        ledger_id = server.open_ledger(name)
        turn = _wait_for_turn(
            server, ledger_id, digest([str(workspace.home), workspace.secret()])[:16], on_wait
        )
        has_ended = threading.Event()

        def say(sign: str) -> None:
            with suppress(Exception):  # The run itself reports a server that is away.
                server.tracker.client.set_tag(ledger_id, turn, sign, synchronous=True)

        def give_signs() -> None:
            while not has_ended.wait(_SECONDS_BETWEEN_SIGNS):
                say(secrets.token_hex(4))

        signs = threading.Thread(target=give_signs, daemon=True)
        signs.start()
        try:
            yield
        finally:
            has_ended.set()
            signs.join(_SECONDS_BETWEEN_SIGNS)
            with server.tracker.talking():
                say(_OVER)


def _wait_for_turn(server: Studies, ledger_id: str, worker: str, on_wait: Callable[[], None]) -> str:
    """Silence is timed by this machine's clock alone. A turn of this same workspace ended with its process."""
    seen, since = None, time.monotonic()
    while True:
        data = server.data_of(ledger_id)
        turns = sorted(key for key in data.params if key.startswith("turn."))
        state = (turns[-1], data.tags.get(turns[-1])) if turns else (None, _OVER)
        if state != seen:
            seen, since = state, time.monotonic()
        is_silent = time.monotonic() - since > _SECONDS_OF_SILENCE
        if state[1] == _OVER or is_silent or data.params[turns[-1]].startswith(worker):
            turn = f"turn.{len(turns) + 1:06}"
            if server.claim(ledger_id, {turn: f"{worker} {secrets.token_hex(4)}"}):
                return turn
        on_wait()
        time.sleep(_SECONDS_BETWEEN_LOOKS)
