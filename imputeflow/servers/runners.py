"""Where the sets are drawn: in local processes, or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec

from imputeflow.errors import UsageError
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import Imputer
from imputeflow.imputation.workers import draw_sets

# Given the numbers of sets, yields those sets in that order.
Drawer = Callable[[Sequence[int]], Generator[Draw, None, None]]


def check_runner(runner: str) -> None:
    if runner not in ("local", "dask") and "://" not in runner:
        raise UsageError("The runner is local, dask, or a Dask scheduler's address such as tcp://host:8786.")
    if runner != "local" and find_spec("distributed") is None:
        raise UsageError("The Dask runner needs an extra: pip install 'imputeflow[dask]'.")


@contextmanager
def open_drawer(imputer: Imputer, runner: str, workers: int | None) -> Iterator[Drawer]:
    def locally(indices: Sequence[int]) -> Generator[Draw, None, None]:
        yield from draw_sets(imputer, indices, workers)

    if runner == "local":
        yield locally
        return
    check_runner(runner)
    from imputeflow.servers.cluster import cluster_drawer

    with cluster_drawer(imputer, None if runner == "dask" else runner, workers or 1) as drawer:
        yield drawer
