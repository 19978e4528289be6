"""Keeps the fits that we borrow from statsmodels and scikit-learn out of the caller's MLflow run."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_pause = ExitStack()
_users = 0


@contextmanager
def without_autologging() -> Iterator[None]:
    """MLflow's switch is the whole process's, so it is put back when the last thread that needs it is done.

    Nothing is imported: where the caller has not loaded MLflow, nothing is being logged.
    """
    global _users
    autologging = sys.modules.get("mlflow.utils.autologging_utils")
    with _lock:
        # Leaving MLflow's block switches logging on, even where the caller had switched it off.
        if autologging and not getattr(autologging, "_AUTOLOGGING_GLOBALLY_DISABLED", _users):
            _pause.enter_context(autologging.disable_autologging())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _pause.close()
