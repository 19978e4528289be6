"""Our kind of Prefect task: no cache, no stored result, no walk through its arguments, and no cell in its errors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from math import ceil
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from prefect import Task, get_run_logger
from prefect.assets import add_asset_metadata, materialize
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext, TaskRunContext
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import BaseAnnotation, opaque, quote

from imputeflow.errors import UsageError
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.disclosure import in_full, without_cell_values
from imputeflow.servers.session import TASK_RUNS, is_inside_a_flow

if TYPE_CHECKING:
    from imputeflow.tasks.tracked_run import TrackedRun

P = ParamSpec("P")
R = TypeVar("R")

_MOST_BATCHES = 10
_SMALLEST_BATCH = 10
_RETRY_DELAYS = [2.0, 8.0, 20.0, 60.0]
# The run that the tasks record to, inside `recording`.
RECORDING: "ContextVar[TrackedRun | None]" = ContextVar("recording", default=None)


def active_recording() -> "TrackedRun | None":
    return RECORDING.get()


@contextmanager
def guarded(plan: Plan | None) -> Iterator[None]:
    """Inside a flow Prefect stores what is raised, so there an error quotes no cell."""
    with nullcontext() if is_inside_a_flow() else in_full(), without_cell_values(plan):
        yield


def log(message: str) -> None:
    """A line in the task's log. It may hold counts and the plan's words, and no cell."""
    if TaskRunContext.get():
        get_run_logger().info(message)


class Step(Task[P, R]):
    """Prefect would search all that an argument holds for other tasks' results, which is slow and finds false ones.

    In a recording, a step that has an `asset` materialises it.
    """

    def __init__(self, function: Callable[P, R], asset: str | None, **options: Any) -> None:
        super().__init__(function, **options)
        self._asset, self._options = asset, options

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return Task.__call__(self._for_this_run(), *map(_unwalked, args), **_unwalked_keywords(kwargs))

    def submit(self, *args: Any, **kwargs: Any) -> Any:
        _require_threads()
        return Task.submit(self._for_this_run(), *map(_unwalked, args), **_unwalked_keywords(kwargs))

    def map(self, *args: Any, **kwargs: Any) -> Any:
        _require_threads()
        return Task.map(self._for_this_run(), *args, **kwargs)

    def _for_this_run(self) -> Any:
        run, kind = active_recording(), self._asset
        if run is None or kind is None:
            return self
        asset = run.announcer.asset(kind)

        @wraps(self.fn)
        def materialising(*args: P.args, **kwargs: P.kwargs) -> R:
            result = self.fn(*args, **kwargs)
            add_asset_metadata(asset, run.versions())
            return result

        return materialize(asset, by="imputeflow", **self._options)(materialising)


def _unwalked(argument: object) -> object:
    if argument is None or isinstance(argument, BaseAnnotation | bool):
        return argument
    # Python shares equal strings, so Prefect could take a name for a part of some result.
    return quote(argument) if isinstance(argument, str) else opaque(argument)


def as_they_are(results: Sequence[object]) -> list[Any]:
    """For `wait_for`, which draws an arrow from the task that returned each."""
    return [opaque(each) for each in results]


def _unwalked_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value if name == "wait_for" else _unwalked(value) for name, value in keywords.items()}


def _require_threads() -> None:
    context = FlowRunContext.get()
    if active_recording() and context and not isinstance(context.task_runner, ThreadPoolTaskRunner):
        raise UsageError(
            "A recording lives in one process, and this flow's task runner uses others. Call the task without "
            "`submit` or `map`. To spread the draws, give `recording` its `workers` or `runner`."
        )


def _is_transient(task: Any, task_run: Any, state: Any) -> bool:
    return bool(getattr(state.data, "transient", False))


def _perform(function: Callable[..., R], args: Sequence[Any], kwargs: dict[str, Any]) -> R:
    context, seen = TaskRunContext.get(), TASK_RUNS.get()
    if context and seen is not None:
        seen.add(context.task_run.id)
    with guarded(next((each for each in (*args, *kwargs.values()) if isinstance(each, Plan)), None)):
        return function(*args, **kwargs)


def step(
    name: str, *, of: str | None = None, title: str | None = None, io: bool = False, asset: str | None = None
) -> Callable[[Callable[P, R]], Step[P, R]]:
    """`of` is the parameter that tells its runs apart. Only a step that reads or writes is retried."""

    def run_name(parameters: dict[str, Any]) -> str:
        which = parameters.get(of or "")
        return title or (f"{name}: {which}" if isinstance(which, str) else name)

    def decorate(function: Callable[P, R]) -> Step[P, R]:
        @wraps(function)
        def performed(*args: P.args, **kwargs: P.kwargs) -> R:
            return _perform(function, args, kwargs)

        return Step(
            performed,
            asset,
            name=name,
            task_run_name=run_name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(_RETRY_DELAYS) if io else 0,
            retry_delay_seconds=_RETRY_DELAYS if io else None,
            retry_condition_fn=_is_transient,
        )

    return decorate


def as_task(
    title: str,
    work: Callable[[], R],
    *,
    name: str | None = None,
    io: bool = False,
    after: Sequence[object] = (),
    asset: str | None = None,
) -> R:
    """A task for any piece of work, which the results in `after` feed.

    Titles that begin alike, as "Pool: primary", are runs of one task.
    """

    def perform() -> R:
        return work()

    task = step(name or title.partition(":")[0], title=title, io=io, asset=asset)(perform)
    result: R = task(wait_for=as_they_are(after))
    return result


def batches(indices: Sequence[int], of: str, unit: int = 1) -> Iterator[tuple[Sequence[int], str]]:
    """A task costs Prefect about 10 ms and a line on a page, so a large m goes in few tasks of whole units."""
    size = unit * ceil(max(_SMALLEST_BATCH, len(indices) / _MOST_BATCHES) / unit)
    for first in range(0, len(indices), size):
        batch = indices[first : first + size]
        yield batch, f"{of} {batch[0] + 1} to {batch[-1] + 1}"
