"""Settings of the whole process, which a command may change and a library may not."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


def own_prefect_settings(home: Path, quiet: bool = True) -> None:
    """Keep Prefect's files in the workspace, and its log in Prefect. Call this before Prefect is imported."""
    from imputeflow.record.tracking.tracker import switch_off_telemetry

    switch_off_telemetry()
    if not os.environ.get("PREFECT_API_URL"):
        os.environ["PREFECT_HOME"] = str(home / "prefect")
    if quiet and "PREFECT_LOGGING_LEVEL" not in os.environ:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_DEBUG_LEVEL", "CRITICAL")


@contextmanager
def collect_seldom() -> Iterator[Callable[[], None]]:
    """Importing the frameworks makes millions of objects that never die, and collecting among them takes seconds.

    Yields what to call once they are loaded: it sets those objects aside, and collects often enough again.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(5_000_000)

    def loaded() -> None:
        gc.freeze()
        gc.set_threshold(50_000)

    try:
        yield loaded
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)
