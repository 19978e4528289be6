"""Arrow, NumPy and hashlib release Python's lock, so a long table's columns are handled side by side."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")
R = TypeVar("R")
_MOST_THREADS = 4  # Each holds a column or two.


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The results in order. Of several errors, the first item's is raised."""
    with ThreadPoolExecutor(min(pa.cpu_count(), _MOST_THREADS)) as threads:
        return list(threads.map(work, items))
