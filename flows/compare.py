"""The tracked flow that compares methods."""

from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import cast

from prefect import flow

from imputeflow.comparison.result import Comparison
from imputeflow.comparison.scores import score_methods
from imputeflow.comparison.simulation import Repeat, Simulation
from imputeflow.flows.cancellation import ending_as_cancelled, heeding_cancellation
from imputeflow.imputation.engine import Draw
from imputeflow.record.runs.comparison import ComparisonRecord
from imputeflow.record.runs.disclosure import without_cell_values
from imputeflow.servers.runners import open_drawer
from imputeflow.tasks.step import as_task, batches

_REPEATING = "Delete, impute and analyse"


def compare_methods(
    simulation: Simulation,
    record: ComparisonRecord,
    runner: str,
    workers: int | None,
    progress: Callable[..., None],
) -> Comparison:
    total = simulation.settings.repeats
    repeats: list[Repeat] = []

    def repeat(stream: Generator[Draw, None, None], count: int, report: Callable[..., None]) -> None:
        for _ in range(count):
            report(_REPEATING, len(repeats), total)
            repeats.append(cast(Repeat, next(stream)))

    # It has no parameters, which Prefect would store.
    @flow(name="imputeflow compare", flow_run_name=lambda: record.name, persist_result=False)
    @ending_as_cancelled
    def compare() -> Comparison:
        """Delete known values again and again, and score each method's inference."""
        report = heeding_cancellation(progress)
        with without_cell_values(), record.running():
            with (
                open_drawer(simulation.imputer(), runner, workers) as draw,
                closing(draw(range(total))) as stream,
            ):
                for batch, label in batches(range(total), "repeats"):
                    as_task(label, partial(repeat, stream, len(batch), report), name=_REPEATING)
            results = record.with_origin(
                as_task("Score the methods", partial(score_methods, simulation, repeats))
            )
            progress("Report and record")
            as_task("Record the comparison", partial(record.finish, results), io=True)
        return results

    return compare()
