"""The one list of a study's steps. The early check, the flow and `reproduce` all walk it."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar, get_args

from imputeflow import builtins
from imputeflow.analysis.fits import Elsewhere
from imputeflow.classical.nonresponse_grid import Nonresponse, nonresponse_analysis
from imputeflow.context import Context
from imputeflow.data.dataset import Dataset
from imputeflow.data.summary import summarise
from imputeflow.endpoint_summary import EndpointSummary
from imputeflow.errors import PlanError
from imputeflow.events import Event, merge_events
from imputeflow.imputation.choosing import chosen_engine
from imputeflow.imputation.diagnostics import diagnose
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import describe_missingness, described_table
from imputeflow.missingness.result import Missingness
from imputeflow.plan.limits import SETS
from imputeflow.plan.schema import Plan, in_estimand
from imputeflow.registry import Registry
from imputeflow.results import Result, plain
from imputeflow.study.analyses import Perform, check_analyses, check_analysis_keys, run_analyses
from imputeflow.study.output_keys import check_outputs
from imputeflow.study.pooled import Analyses
from imputeflow.study.primary import primary_terms
from imputeflow.study.results import DataSummary, Diagnostics, GateResult, Results, ValidationSummary

Stage = Literal["before imputing", "in each round", "after imputing", "across estimands"]
WITHIN_AN_ESTIMAND: tuple[Stage, ...] = ("before imputing", "in each round", "after imputing")
ACROSS_ESTIMANDS: tuple[Stage, ...] = ("across estimands",)
_FIRST_AUTO_M = 20
T = TypeVar("T")


@dataclass(frozen=True)
class Step:
    """`key` is its place in results.json, and `title` its task in Prefect.

    Before anything is drawn, `check_plan` refuses what is wrong whatever the table holds, and `check` the rest. A step
    across the estimands has `check_parts` for that, which is given each one's plan and table.
    """

    key: str
    title: str
    result: type[Result]
    run: Callable[["Study"], Result]
    stage: Stage = "after imputing"
    check_plan: Callable[[Plan], object] = lambda plan: None
    check: Callable[[Plan, Dataset], object] = lambda plan, dataset: None
    check_parts: Callable[[Plan, Mapping[str | None, tuple[Plan, Dataset]]], object] = lambda plan, parts: (
        None
    )
    # Whether it needs imputed sets even where no analysis does.
    needs_sets: bool = False


_ALWAYS = (
    Step(
        "missingness",
        "Describe what is missing",
        Missingness,
        lambda study: describe_missingness(*described_table(study.dataset, study.plan)),
        "before imputing",
    ),
    Step(
        "analyses",
        "Analyse and pool",
        Analyses,
        lambda study: run_analyses(study.plan, study.sets, study.perform, study.fit_elsewhere),
        "in each round",
        check=lambda plan, dataset: check_analyses(dataset, plan),
    ),
    Step(
        "diagnostics",
        "Diagnose the chains",
        Diagnostics,
        lambda study: Diagnostics(**plain(diagnose(study.sets))),
    ),
)
NONRESPONSE = Step(
    "nonresponse",
    "Vary the nonresponse",
    Nonresponse,
    lambda study: nonresponse_analysis(study.plan, study.dataset),
    "before imputing",
    check=nonresponse_analysis,
)
_BY_SECTION: Registry[Step] = Registry("step", "imputeflow.steps", builtins.STEPS)


def _summary_step(summary: type[EndpointSummary]) -> Step:
    return Step(
        summary.key,
        summary.task,
        summary,
        lambda study: study.plan.endpoint.summarise(study.dataset, study.sets),
    )


def _steps(has: Callable[[str], object], summary: type[EndpointSummary] | None) -> list[Step]:
    """In their order, with those across the estimands last. `has` says whether a section's step is wanted."""
    steps = [*_ALWAYS, *(_BY_SECTION.load(name) for name in builtins.STEPS if has(name))]
    if summary and summary.key:
        steps.append(_summary_step(summary))
    return sorted(steps, key=lambda step: step.stage == "across estimands")


def steps_of(plan: Plan) -> list[Step]:
    """Where a plan has estimands, they take all steps but those across them."""
    steps = _steps(partial(getattr, plan), plan.endpoint.Summary)
    return [step for step in steps if step.stage == "across estimands" or not plan.estimands]


def check_plan(plan: Plan) -> None:
    """Refuse what is wrong whatever the table holds. `lock` and every run ask this first."""
    for name, part in plan.parts().items():
        with in_estimand(plan, name):
            chosen_engine(part.endpoint.with_engine(part.imputation, None), part.endpoint)
            check_analysis_keys(part)
            part.endpoint.check_plan(part)
            for step in steps_of(part):
                step.check_plan(part)
    check_outputs(plan)
    if plan.estimands:
        for step in steps_of(plan):
            step.check_plan(plan)


def results_by_step(results: Results, stages: Collection[Stage] = get_args(Stage)) -> dict[str, Result]:
    """Of a run in progress, or of one that was read back."""
    steps = _steps(lambda key: getattr(results, key, None), type(results.endpoint))
    found = ((step, getattr(results, step.key, None)) for step in steps if step.stage in stages)
    return {step.key: step.result.model_validate(value) for step, value in found if value is not None}


def first_m(plan: Plan) -> int:
    """How many sets the first round has. Only `m: auto` has others."""
    settings = plan.imputation
    return min(_FIRST_AUTO_M, settings.max_m) if settings.m == "auto" else settings.m


def check_m(plan: Plan) -> None:
    for name, part in plan.parts().items():
        with in_estimand(plan, name):
            _check_m(part)


def _check_m(plan: Plan) -> None:
    settings = plan.imputation
    if settings.m != "auto":
        SETS.check_plan(settings.m, "m", ("imputation", "m"))
    elif plan.analyses:
        SETS.check_plan(settings.max_m, "max_m", ("imputation", "max_m"))
    else:
        raise PlanError(
            "'auto' needs the analyses whose Monte Carlo error it should limit.", ("imputation", "m")
        )


class Study:
    """A plan on its way to its results. Give it the table, and later the sets, before the steps that need them.

    Each of a plan's `estimands` is a study of its own, whose results join the plan's.
    """

    dataset: Dataset
    sets: ImputedSets
    fit_elsewhere: Elsewhere | None = None

    def __init__(
        self, plan: Plan, perform: Perform = lambda title, work: work(), heading: Results | None = None
    ) -> None:
        """`heading` holds what a recorded run's results begin with: its id and its name."""
        self.plan: Plan = plan
        self.perform: Perform = perform
        self.results: Results = heading or Results()
        self.events: list[Event] = []
        self.estimands: dict[str, Study] = {}

    def part(self, name: str | None, plan: Plan, dataset: Dataset) -> "Study":
        """The study of one of `Plan.parts`. Its tasks name the estimand."""
        if name is None:
            return self

        def perform(title: str, work: Callable[[], T]) -> T:
            kind, _, which = title.partition(": ")
            return self.perform(f"{kind}: {name}/{which}" if which else f"{kind}: {name}", work)

        self.estimands[name] = study = Study(plan, perform)
        study.dataset = dataset
        return study

    def gather(self) -> None:
        """Takes up the estimands' results, and picks the primary one. The plan's m is the largest of theirs."""
        for study in self.estimands.values() or [self]:
            if not study.plan.sensitivity:
                study._add(sensitivity=None)
            if study is not self:
                study._add(events=merge_events([*study.events, *study.logged_events()]))
        if parts := {name: study.results for name, study in self.estimands.items()}:
            cells, m = (
                sum(each.imputed_cells for each in parts.values()),
                max(each.m for each in parts.values()),
            )
            self._add(estimands=parts, seed=self.plan.imputation.seed, m=m, imputed_cells=cells)
        self._add(primary=primary_terms(self.plan, self.results))
        self.events += self.logged_events()

    def conclude(self) -> None:
        """The logged events and the verdict, once all is gathered and the gates have spoken."""
        from imputeflow.study.verdict import verdict

        self._add(events=merge_events(self.events))
        self._add(verdict=verdict(self.results))

    def context(self, name: str | None = None) -> Context:
        estimands = {name: study.context(name) for name, study in self.estimands.items()}
        return Context(name, self.plan, self.results, self.dataset, lambda: self.sets, estimands)

    def _add(self, **keys: object) -> None:
        self.results = self.results.model_copy(update=keys)

    def use_table(self, dataset: Dataset) -> DataSummary:
        self.dataset, summary = dataset, DataSummary(**summarise(dataset))
        self._add(data=summary)
        return summary

    def use_validation(self, summary: ValidationSummary) -> None:
        self._add(validation=summary)

    def use_gates(self, outcomes: Sequence[GateResult]) -> None:
        self._add(gates=[*self.results.gates, *outcomes])
        for gate in (outcome for outcome in outcomes if outcome.status == "warned"):
            message = f"The gate {gate.gate} warns. {gate.text} Check the cut, or raise the gate's max."
            self.events.append(Event(f"gate_{gate.gate}", None, message, needs_action=True))

    def use_sets(self, sets: ImputedSets, reused_from: str | None = None) -> None:
        """`reused_from` is the run that drew them, if it was another."""
        self.sets, cells = sets, sum(len(rows) for rows in sets.cells.values())
        self._add(seed=sets.seed, m=len(sets), imputation=plain(sets.model), imputed_cells=cells)
        self._add(sets_reused_from=reused_from)

    def use_results(self, by_step: Mapping[str, Result]) -> None:
        self._add(**by_step)

    def run(self, stage: Stage | None = None, done: Mapping[str, Result] = {}) -> None:
        """The plan's steps of one stage, or all of them. `done` has the results that the caller holds already."""
        for step in steps_of(self.plan):
            if step.key in done:
                self._add(**{step.key: done[step.key]})
            elif stage in (None, step.stage):
                self._add(**{step.key: self.perform(step.title, partial(step.run, self))})

    def rounds(self) -> Iterator[int]:
        """The m of each round, in which the caller imputes and pools. Only `m: auto` has several."""
        settings = self.plan.imputation
        m = first_m(self.plan)
        yield m
        while (
            settings.m == "auto"
            and (needed := self.results.analyses.sets_needed(m, settings.mc_error_target)) > m
        ):
            if m == settings.max_m:
                message = f"The Monte Carlo target needs about {needed} sets. Raise imputation.max_m."
                self.events.append(Event("max_m_reached", None, message))
                return
            # Each round fits every set again, so it must add more than a set or two.
            m = min(max(needed, math.ceil(1.1 * m)), settings.max_m)
            yield m

    def logged_events(self) -> list[Event]:
        """Those of the sets, and of each step. One that only some estimands logged names its estimand."""
        if self.estimands:
            logged = {name: study.results.events for name, study in self.estimands.items()}
            return [
                event if is_shared else replace(event, message=f"Estimand '{name}': {event.message}")
                for at, (name, events) in enumerate(logged.items())
                for event in events
                for is_shared in [all(event in others for others in logged.values())]
                if at == 0 or not is_shared
            ]
        found = results_by_step(self.results).values()
        return [*self.sets.events, *(event for result in found for event in result.to_events())]
