"""Analyses that no one model can serve, such as two of one response, each get sets of their own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.errors import name_some
from imputeflow.events import Event
from imputeflow.imputation.engine import ColumnDesign, Draw, Engine, Problem


class SeparateModels(Engine):
    """An engine for each group of analyses. A set is the first engine's, and carries the others' imputed values."""

    def __init__(
        self, problem: Problem, options: tuple[list[list[str]], Callable[[Problem], Engine]]
    ) -> None:
        groups, build = options
        idle = [name for name in problem.dataset.columns if name not in problem.usable_columns]
        problem = replace(problem, exclude=tuple(dict.fromkeys([*problem.exclude, *idle])))
        self._engines = [
            build(replace(problem, analyses={name: problem.analyses[name] for name in names}))
            for names in groups
        ]
        first, *others = self._engines
        self._groups, self.dataset, self.cells = groups, first.dataset, first.cells
        self.assumptions, self.most_threads = first.assumptions, min(e.most_threads for e in self._engines)
        self.events = list(first.events)
        self.model = first.model | {"separate": []}
        for names, engine in zip(groups[1:], others, strict=True):
            self.events += [
                _in_sets_for(names, event) for event in engine.events if event not in first.events
            ]
            self.model["separate"].append({"analyses": names, **engine.model})
            self.model["text"] += (
                f" That model cannot also serve {_in_words(names)}, for which other sets were drawn. "
                + engine.model["text"]
            )
            message = f"No one model suits all the analyses, so other sets were drawn for {_in_words(names)}."
            self.events.append(Event("separate_sets", None, message))

    def draw(self, rng: np.random.Generator) -> Draw:
        first = self._engines[0].draw(rng)
        engines = self._engines[1:]
        others = [engine.draw(own) for engine, own in zip(engines, rng.spawn(len(engines)), strict=True)]
        events = [
            _in_sets_for(names, e)
            for names, other in zip(self._groups[1:], others, strict=True)
            for e in other.events
        ]
        traces = {column: dict(statistics) for column, statistics in first.traces.items()}
        for number, other in enumerate(others, 2):
            for column, statistics in other.traces.items():
                traces.setdefault(column, {}).update(
                    {f"{name} in model {number}": values for name, values in statistics.items()}
                )
        return Draw(first.fills, (*first.events, *events), traces, tuple(other.fills for other in others))

    def column_design(self, name: str, draw: Draw, rows: np.ndarray) -> ColumnDesign | None:
        return self._engines[0].column_design(name, draw, rows)

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        found = self._engines[0].diagnose(draws)
        for at, engine in enumerate(self._engines[1:]):
            more = engine.diagnose([Draw(draw.separate[at]) for draw in draws]).get("findings", ())
            known = found.get("findings", ())
            found["findings"] = [*known, *(finding for finding in more if finding not in known)]
        return found


def _in_words(names: Sequence[str]) -> str:
    return (
        f"the {'analysis' if len(names) == 1 else 'analyses'} {name_some([repr(name) for name in names], 20)}"
    )


def _in_sets_for(names: Sequence[str], event: Event) -> Event:
    return replace(event, message=f"In the sets for {_in_words(names)}: {event.message}")
