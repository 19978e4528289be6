"""Our kind of Prefect task: no cache, no stored result, and no cell value in what it raises."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import wraps
from math import ceil
from typing import Any, ParamSpec, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext

from imputeflow.plan.schema import Plan
from imputeflow.record.runs.disclosure import in_full, without_cell_values
from imputeflow.servers.session import TASK_RUNS, is_inside_a_flow

P = ParamSpec("P")
R = TypeVar("R")

_MOST_BATCHES = 10
_SMALLEST_BATCH = 10
_RETRY_DELAYS = [2.0, 8.0, 20.0, 60.0]


def _is_transient(task: Any, task_run: Any, state: Any) -> bool:
    return bool(getattr(state.data, "transient", False))


def step(
    name: str, *, run_name: str | None = None, io: bool = False
) -> Callable[[Callable[P, R]], Task[P, R]]:
    """Only a step that reads or writes is retried: a calculation would fail again."""

    def decorate(function: Callable[P, R]) -> Task[P, R]:
        @wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
            context, seen = TaskRunContext.get(), TASK_RUNS.get()
            if context and seen is not None:
                seen.add(context.task_run.id)
            plan = next((each for each in (*args, *kwargs.values()) if isinstance(each, Plan)), None)
            with nullcontext() if is_inside_a_flow() else in_full(), without_cell_values(plan):
                return function(*args, **kwargs)

        made: Task[P, R] = task(
            name=name,
            task_run_name=run_name or name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(_RETRY_DELAYS) if io else 0,
            retry_delay_seconds=_RETRY_DELAYS if io else None,
            retry_condition_fn=_is_transient,
        )(guarded)
        return made

    return decorate


def as_task(title: str, work: Callable[[], R], *, name: str | None = None, io: bool = False) -> R:
    """A task for any piece of work. Titles that begin alike, as "Pool: primary", are runs of one task."""

    def perform(title: str) -> R:  # With the work as a parameter, Prefect would walk all that it holds.
        return work()

    return step(name or title.partition(":")[0], run_name="{title}", io=io)(perform)(title)


def batches(indices: Sequence[int], of: str, unit: int = 1) -> Iterator[tuple[Sequence[int], str]]:
    """A task costs Prefect about 10 ms and a line on a page, so a large m goes in few tasks of whole units."""
    size = unit * ceil(max(_SMALLEST_BATCH, len(indices) / _MOST_BATCHES) / unit)
    for first in range(0, len(indices), size):
        batch = indices[first : first + size]
        yield batch, f"{of} {batch[0] + 1} to {batch[-1] + 1}"
