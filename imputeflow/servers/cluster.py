"""Sets drawn and analysed on Dask. Workers need imputeflow alone: no shared disk, and no way to Prefect or MLflow."""

import logging
import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import dask
from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin, get_worker

from imputeflow.analysis.fits import Analysis
from imputeflow.errors import ImputeflowError
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import Imputer
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.pooling.fit import Fit
from imputeflow.progress import counted
from imputeflow.record.store.credentials import public_address
from imputeflow.record.store.environment import code_version
from imputeflow.section import Key

if TYPE_CHECKING:
    from imputeflow.servers.runners import Drawer

_SECONDS_PER_TASK = 1.0
_WAIT_FOR_WORKERS = 300
_CONNECT_SECONDS = 20
Work = Callable[[Imputer, list[Any]], list[Any]]


class ClusterError(ImputeflowError):
    """The cluster cannot be reached, lost its workers, or runs other code."""


class _Table(WorkerPlugin):
    """The scheduler sends a plugin to each worker once, and to any that joins or restarts later."""

    def __init__(self, imputer: Imputer) -> None:
        self._pickled = pickle.dumps(imputer, protocol=5)
        self._version = code_version()
        self._imputer: Imputer | None = None

    def imputer(self) -> Imputer:
        if other := [name for name, version in self._version.items() if code_version().get(name) != version]:
            raise ClusterError(
                f"A Dask worker has another version of {', '.join(other)}, so its sets could differ. "
                "Install the same packages on every worker."
            )
        if self._imputer is None:
            self._imputer = pickle.loads(self._pickled)
        return self._imputer


def _draw(imputer: Imputer, indices: list[int]) -> list[Draw]:
    return imputer.draw(indices)


def _fit(plan: AnalysisPlan, key: Key, first: Draw, imputer: Imputer, draws: list[Draw]) -> list[Fit]:
    """A pass takes its coding from its first set, so every batch starts with the same one."""
    sets = imputer.sets([first, *draws])
    analysis = Analysis.of(sets, plan, key)
    with one_blas_thread():
        return [analysis.fit(table, 0) for table in analysis.tables(sets)][1:]


def _timed(work: Work, table: str, batch: list[Any]) -> tuple[list[Any] | Exception, float]:
    """An exception goes back as a value: the worker would log its text, which may quote a cell."""
    try:
        imputer = get_worker().plugins[table].imputer()
        started = time.perf_counter()
        return work(imputer, batch), time.perf_counter() - started
    except Exception as error:
        return error, 0


def _stream(
    client: Client, table: str, kind: str, work: Work, items: Sequence[Any]
) -> Generator[Any, None, None]:
    """Few tasks are out at a time, so finished sets do not pile up in the cluster's memory."""
    waiting, size = iter(items), 1
    running: deque[Any] = deque()
    while True:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
        for _ in range(room):
            if batch := list(islice(waiting, size)):
                # Dask would look inside a list for tasks of its own.
                task = partial(_timed, work, table, batch)
                running.append(client.submit(task, key=f"{kind}-{table}-{secrets.token_hex(6)}"))
        if not running:
            return
        made, seconds = _result(client, running.popleft())
        if isinstance(made, Exception):
            raise made
        size = max(1, min(int(_SECONDS_PER_TASK * len(made) / max(seconds, 1e-6)), len(items) // 16))
        yield from made


@dataclass(frozen=True)
class _OnCluster:
    connect: Callable[[], Client]
    table: str

    def __call__(self, indices: Sequence[int]) -> Generator[Draw, None, None]:
        return _stream(self.connect(), self.table, "impute", _draw, indices)

    def fit(self, plan: AnalysisPlan, key: Key, sets: ImputedSets) -> list[Fit] | None:
        """Where a fit fails, the caller fits them all again: it may have a fallback, and can name the set."""
        with suppress(ImputeflowError):
            work = partial(_fit, plan, key, sets.draws[0])
            return list(
                counted(
                    "Analyse", _stream(self.connect(), self.table, "analyse", work, sets.draws), len(sets)
                )
            )
        return None


def _result(client: Client, future: Any) -> tuple[list[Any] | Exception, float]:
    while True:
        try:
            return future.result(timeout=5)
        except TimeoutError:
            try:
                client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
            except TimeoutError:
                raise ClusterError("The Dask cluster has no workers. Start some, and run again.") from None
        except KilledWorker:
            raise ClusterError("Several Dask workers died on the same set. Give them more memory.") from None


class _NoPages(WorkerPlugin):
    def setup(self, worker: Any) -> None:
        worker.http_server.stop()


@contextmanager
def _local_cluster(workers: int) -> Iterator[LocalCluster]:
    """Whoever reaches a scheduler can run code, so its ports demand a certificate that only we hold.

    Dask's status pages cannot demand one, and cannot be switched off. They start empty, and are closed.
    """
    no_routes: dict[str, list[str]] = {
        f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")
    }
    with dask.config.set(no_routes):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            security=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            plugins=[_NoPages()],
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )
    with cluster:

        async def close_pages() -> None:
            cluster.scheduler.http_server.stop()

        cluster.sync(close_pages)
        yield cluster


@contextmanager
def cluster_drawer(imputer: Imputer, address: str | None, workers: int) -> "Iterator[Drawer]":
    """The cluster is joined, or started on loopback, only when a set is needed."""
    table = f"imputeflow-{secrets.token_hex(6)}"
    with ExitStack() as stack:

        @cache
        def connect() -> Client:
            try:
                # Prefect's Dask runner would prefer any default client of the process to the address.
                cluster = address or stack.enter_context(_local_cluster(workers))
                client = stack.enter_context(Client(cluster, set_as_default=False, timeout=_CONNECT_SECONDS))
            except OSError:
                where = public_address(address or "this machine")
                raise ClusterError(f"No Dask scheduler answers at {where}. Check --runner.") from None
            stack.callback(_forget, client, table)
            client.register_plugin(_Table(imputer), name=table)
            return client

        yield _OnCluster(connect, table)


def _forget(client: Client, table: str) -> None:
    """The table must not stay on a shared cluster. A scheduler that is gone holds it no longer."""
    with suppress(Exception):
        client.unregister_worker_plugin(table)
