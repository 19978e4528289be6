"""Settings of the whole process, which a command may change and a library may not."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def own_prefect_settings(home: Path, quiet: bool = True) -> None:
    """Keep Prefect's files in the workspace, and its log in Prefect. Call this before Prefect is imported."""
    from imputeflow.record.tracking import switch_off_telemetry

    switch_off_telemetry()
    if not os.environ.get("PREFECT_API_URL"):
        os.environ["PREFECT_HOME"] = str(home / "prefect")
    if quiet and "PREFECT_LOGGING_LEVEL" not in os.environ:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_DEBUG_LEVEL", "CRITICAL")


@contextmanager
def lasting_imports() -> Iterator[None]:
    """The frameworks make millions of objects that never die. Collecting seldom saves seconds."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, 20, 100)
    try:
        yield
    finally:
        gc.freeze()  # The interpreter's exit would walk them all once more.
        gc.set_threshold(*thresholds)
