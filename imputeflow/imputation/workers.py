"""Draws sets one by one, in threads or in processes, and hands them over in order."""

import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.pool import ThreadPool

from imputeflow import system
from imputeflow.errors import ImputationError, PlanError
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import Imputer

# Bounds the fills that wait in memory, and the wait for the first sets.
_CELLS_PER_BATCH = 100_000
_SECONDS_PER_BATCH = 0.2
# In seconds. A shorter set spends most of its time under Python's lock, or on its way between processes.
_SHORTEST_SHARED_SET, _THREADS_PAY_FROM, _PROCESSES_PAY_FROM = 0.003, 0.1, 8.0
_MOST_WORKERS = 8
_imputer: Imputer | None = None

# Waits for a batch that is being drawn.
Waiter = Callable[[], list[Draw]]


def check_workers(workers: object) -> None:
    if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int) or workers < 1):
        raise PlanError("This must be a whole number above 0.", ("workers",))


def draw_sets(imputer: Imputer, indices: Iterable[int], workers: int | None = 1) -> Iterator[Draw]:
    """The sets with these numbers. How many workers draw them never changes a bit; None lets their pace decide."""
    check_workers(workers)
    numbers = list(indices)
    if workers is None or min(workers, len(numbers)) <= 1:
        return _draw_alone(imputer, numbers, may_share=workers is None)
    return _draw_together(imputer, numbers, workers)


def _largest_batch(imputer: Imputer) -> int:
    cells = sum(len(rows) for rows in imputer.engine.cells.values())
    return max(1, min(_CELLS_PER_BATCH // max(cells, 1), 250))


def _draw_alone(imputer: Imputer, numbers: list[int], may_share: bool) -> Iterator[Draw]:
    smallest, largest = imputer.engine.smallest_batch, _largest_batch(imputer)
    size, is_first = smallest, True
    while numbers:
        batch, numbers, started = numbers[:size], numbers[size:], time.perf_counter()
        draws = imputer.draw(batch)
        pace = max(time.perf_counter() - started, 1e-6) / len(batch)
        yield from draws
        # A quick first set may have spent its time on loading the kernels.
        if (
            may_share
            and (not is_first or pace > 2)
            and (workers := _workers_for(imputer, pace, len(numbers))) > 1
        ):
            yield from _draw_together(imputer, numbers, workers)
            return
        size, is_first = max(smallest, min(int(_SECONDS_PER_BATCH / pace), 4 * size, largest)), False


def _workers_for(imputer: Imputer, pace: float, sets: int) -> int:
    """As many as would repay their start. In another program's worker, the cores are shared out already."""
    if pace * sets < _THREADS_PAY_FROM or pace < _SHORTEST_SHARED_SET or multiprocessing.parent_process():
        return 1
    most = min(system.room_for_workers(), sets, _MOST_WORKERS)
    threads = min(most, imputer.engine.most_threads)
    return threads if threads > 1 or pace * sets < _PROCESSES_PAY_FROM or not _can_be_sent(imputer) else most


def _can_be_sent(imputer: Imputer) -> bool:
    """A plug-in's engine need not be."""
    try:
        pickle.dumps(imputer, protocol=5, buffer_callback=lambda _: None)
    except Exception:
        return False
    return True


def _draw_together(imputer: Imputer, numbers: list[int], workers: int) -> Iterator[Draw]:
    smallest = min(imputer.engine.smallest_batch, math.ceil(len(numbers) / workers))
    size = max(smallest, min(_largest_batch(imputer), len(numbers) // (8 * workers)))
    batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
    workers = min(workers, len(batches))
    draw = _draw_in_threads if workers <= imputer.engine.most_threads else _draw_in_processes
    return draw(imputer, batches, workers)


def _in_order(
    submit: Callable[[list[int]], Waiter], batches: list[list[int]], workers: int
) -> Iterator[Draw]:
    waiting: deque[Waiter] = deque()
    for batch in batches:
        waiting.append(submit(batch))
        if len(waiting) > 2 * workers:
            yield from waiting.popleft()()
    while waiting:
        yield from waiting.popleft()()


def _draw_in_threads(imputer: Imputer, batches: list[list[int]], workers: int) -> Iterator[Draw]:
    """Threads share the table and start at once. Unlike an executor's, these do not delay an interrupt."""
    with ThreadPool(workers) as pool:
        yield from _in_order(lambda batch: pool.apply_async(imputer.draw, (batch,)).get, batches, workers)


def _draw_in_processes(imputer: Imputer, batches: list[list[int]], workers: int) -> Iterator[Draw]:
    # Unlike the standard pool, loky neither forks a threaded process nor reruns the user's script.
    import loky

    pool = loky.ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(), imputer))
    is_done = False
    try:
        yield from _in_order(lambda batch: pool.submit(_draw_batch, batch).result, batches, workers)
        is_done = True
    except loky.BrokenProcessPool:
        raise ImputationError(
            "A worker process died, perhaps for lack of memory. Use fewer workers."
        ) from None
    finally:
        pool.shutdown(kill_workers=not is_done)


def _start_worker(parent: int, imputer: Imputer) -> None:
    global _imputer
    _imputer = imputer
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A killed parent cannot stop its workers, so they watch for that themselves."""
    system.wait_until_orphaned(parent)
    os._exit(1)


def _draw_batch(numbers: list[int]) -> list[Draw]:
    assert _imputer is not None
    return _imputer.draw(numbers)
