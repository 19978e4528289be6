"""Draws a small job's first sets on another core, while this one imports Prefect, MLflow and Great Expectations."""

import sys
import threading
from contextlib import suppress

from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import Imputer

# Beside a larger table's draws the imports hardly count. These also bound the sets that wait in memory.
_LARGEST_TABLE, _MOST_SETS = 100_000, 100


def is_worth_a_head_start(imputer: Imputer) -> bool:
    """Only compiled chains leave Python's lock to the imports."""
    return imputer.engine.most_threads > 1 and imputer.engine.dataset.frame.size <= _LARGEST_TABLE


class HeadStart:
    """Nothing is kept of these sets unless the run takes them, which it does once the table has passed its checks."""

    def __init__(self, imputer: Imputer, m: int) -> None:
        self._imputer, self._m = imputer, min(m, _MOST_SETS)
        self._draws: list[Draw] = []
        self._is_over = threading.Event()
        self._thread = threading.Thread(target=self._draw_the_rest, daemon=True)
        with suppress(Exception):  # The run meets any fault again, and reports it.
            self._draws += imputer.draw([0])
            # Where the first set needed no kernels, a later one would load or compile them amid the imports.
            if "numba" in sys.modules:
                self._thread.start()

    def _draw_the_rest(self) -> None:
        with suppress(Exception):
            while len(self._draws) < self._m and not self._is_over.is_set():
                self._draws += self._imputer.draw([len(self._draws)])

    def stop(self) -> None:
        self._is_over.set()
        if self._thread.is_alive():
            self._thread.join()

    def sets_of(self, imputer: Imputer) -> list[Draw]:
        """Those that are drawn by now, from the first. A run that took over another's seed gets none."""
        self.stop()
        is_the_same = imputer.engine is self._imputer.engine and imputer.seed == self._imputer.seed
        return self._draws if is_the_same else []
