"""`by`: a separate imputation within each group of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.errors import DataError, ImputeflowError, PlanError, name_rows, name_some
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw, Engine, Problem, assumptions_of


class ByGroups(Engine):
    """An engine for each group.

    Groups are numbered in order of first appearance, and named by their first row, never by a value.
    """

    def __init__(self, problem: Problem, options: Callable[[Problem], Engine]) -> None:
        self.dataset, frame = problem.dataset, problem.dataset.frame
        for name in problem.by:
            if frame[name].isna().any():
                gaps = name_rows(np.flatnonzero(frame[name].isna()))
                raise DataError(
                    f"The 'by' column '{name}' is missing in {gaps}. Drop those rows with data.where."
                )
        unindexed = frame.reset_index(drop=True)  # The index may be named like a column.
        numbers = unindexed.groupby(list(problem.by), sort=False, observed=True).ngroup().to_numpy()
        self._rows = [np.flatnonzero(numbers == number) for number in range(numbers.max() + 1)]
        self._engines: list[Engine] = []
        parts = []
        for number, rows in enumerate(self._rows):
            part = replace(problem.dataset, frame=frame.iloc[rows], events=())
            parts.append(replace(problem, dataset=part, exclude=(*problem.exclude, *problem.by)))
            with self._naming(number):
                self._engines.append(options(parts[-1]))
        self._places = [
            {name: rows[cells] for name, cells in engine.cells.items()}
            for rows, engine in zip(self._rows, self._engines, strict=True)
        ]
        filled = [name for name in frame.columns if any(name in places for places in self._places)]
        self.cells = {
            name: np.sort(np.concatenate([p[name] for p in self._places if name in p])) for name in filled
        }
        self._places = [
            {name: self.cells[name].searchsorted(rows) for name, rows in p.items()} for p in self._places
        ]
        self.events = [
            _in_group(event, number)
            for number, engine in enumerate(self._engines)
            for event in engine.events
            if event.code != "nothing_to_impute"
        ]
        first, *others = (
            assumptions_of(engine, each) for engine, each in zip(self._engines, parts, strict=True)
        )
        self.assumptions = first.in_every_group(others, problem.by)
        models = [engine.model for engine in self._engines]
        self.model = {
            "methods": {name: method for model in models for name, method in model["methods"].items()},
            "text": f"Each of the {len(models)} groups by {name_some(problem.by)} was imputed separately. "
            + _in_words(models),
            "groups": [
                {"rows": len(rows), "first_row": int(rows[0]) + 1, **model}
                for rows, model in zip(self._rows, models, strict=True)
            ],
        }

    @contextmanager
    def _naming(self, number: int) -> Iterator[None]:
        try:
            yield
        except ImputeflowError as error:
            where = f"(In group {number + 1}, which starts at {name_rows(self._rows[number][:1])}"
            if isinstance(error, PlanError):
                raise PlanError(f"{error.message} {where}.)", error.key) from None
            raise type(error)(f"{error} {where}; rows are counted within it.)") from None

    def draw(self, rng: np.random.Generator) -> Draw:
        fills = {name: np.empty(len(rows)) for name, rows in self.cells.items()}
        events: list[Event] = []
        parts = []
        for number, (engine, own_rng) in enumerate(
            zip(self._engines, rng.spawn(len(self._engines)), strict=True)
        ):
            with self._naming(number):
                parts.append(engine.draw(own_rng))
            events += [_in_group(event, number) for event in parts[-1].events]
            for name, places in self._places[number].items():
                fills[name][places] = parts[-1].fills[name]
        return Draw(fills, tuple(events), _combined_traces(parts))

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        combined: dict[str, Any] = {}
        for number, (engine, places) in enumerate(zip(self._engines, self._places, strict=True), start=1):
            parts = [Draw({name: draw.fills[name][at] for name, at in places.items()}) for draw in draws]
            for key, found in engine.diagnose(parts).items():
                if key == "findings":
                    found = [each | {"problem": f"Group {number}: {each['problem']}"} for each in found]
                    combined.setdefault(key, []).extend(found)
                else:
                    combined[f"{key}_in_group_{number}"] = found
        return combined


def _in_words(models: Sequence[Mapping[str, Any]]) -> str:
    """The methods text. Groups may lack different columns, and their data may call for different models."""
    texts = [model["text"] for model in models if model["methods"]] or [models[0]["text"]]
    if len(set(texts)) == 1:
        return texts[0]
    number, fullest = max(enumerate(models, 1), key=lambda each: len(each[1]["methods"]))
    return f"Their models differ, and the record lists each. In group {number}: {fullest['text']}"


def _in_group(event: Event, number: int) -> Event:
    return replace(event, message=f"Group {number + 1}: {event.message}")


def _with_last_iterations(draw: Draw, count: int) -> Draw:
    traces = {
        name: {statistic: trace[-count:] for statistic, trace in statistics.items()}
        for name, statistics in draw.traces.items()
    }
    return replace(draw, traces=traces)


def _combined_traces(parts: Sequence[Draw]) -> dict[str, dict[str, np.ndarray]]:
    """The mean and SD of all groups' fills together; any other statistic group by group.

    Groups may need chains of different lengths, and are set side by side at their ends.
    """
    lengths = (len(trace) for part in parts for column in part.traces.values() for trace in column.values())
    shortest = min(lengths, default=0)
    parts = [_with_last_iterations(part, shortest) for part in parts]
    traces: dict[str, dict[str, np.ndarray]] = {}
    for name in dict.fromkeys(name for part in parts for name in part.traces):
        having = [
            part for part in parts if {"mean", "sd"} <= set(part.traces.get(name, ())) and name in part.fills
        ]
        traces[name] = {}
        if having:
            counts = np.array([len(part.fills[name]) for part in having])
            means, sds = (np.array([part.traces[name][key] for part in having]) for key in ("mean", "sd"))
            mean = counts @ means / counts.sum()
            squares = (counts - 1) @ sds**2 + counts @ (means - mean) ** 2
            traces[name] = {"mean": mean, "sd": np.sqrt(squares / max(counts.sum() - 1, 1))}
        for number, part in enumerate(parts, start=1):
            for statistic, values in part.traces.get(name, {}).items():
                if not having or statistic not in ("mean", "sd"):
                    traces[name][f"{statistic} in group {number}"] = values
    return traces
