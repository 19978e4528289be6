"""The one list of a study's steps. The early check, the flow and `reproduce` all walk it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar

from imputeflow.analysis.fits import Elsewhere
from imputeflow.classical.nonresponse_grid import Nonresponse, nonresponse_analysis
from imputeflow.data.dataset import Dataset
from imputeflow.data.summary import summarise
from imputeflow.errors import PlanError
from imputeflow.events import Event, merge_events
from imputeflow.imputation.diagnostics import diagnose
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import describe_missingness, described_table
from imputeflow.missingness.result import Missingness
from imputeflow.plan.limits import SETS
from imputeflow.plan.schema import Plan, in_estimand
from imputeflow.results import Result, plain
from imputeflow.study.analyses import Perform, check_analyses, run_analyses
from imputeflow.study.multiplicity import Multiplicity, judge_hypotheses
from imputeflow.study.pooled import Analyses
from imputeflow.study.primary import primary_terms
from imputeflow.study.results import DataSummary, Diagnostics, GateResult, Results, ValidationSummary
from imputeflow.trial.continuous.summary import TrialSummary
from imputeflow.trial.endpoint import SENSITIVITY_STEP, endpoint_of
from imputeflow.trial.follow_up.summary import FollowUpSummary
from imputeflow.trial.sensitivity import check_sensitivity, run_sensitivity
from imputeflow.trial.sensitivity_result import Sensitivity

Stage = Literal["before imputing", "in each round", "after imputing", "across estimands"]
_FIRST_AUTO_M = 20
T = TypeVar("T")


@dataclass(frozen=True)
class Step:
    """`key` is its place in results.json, and `title` its task in Prefect.

    A step with a `section` runs only if the plan has that key. `check` refuses a bad plan before anything is drawn.
    """

    key: str
    title: str
    result: type[Result]
    run: Callable[["Study"], Result]
    stage: Stage = "after imputing"
    section: str | None = None
    check: Callable[[Plan, Dataset], object] = lambda plan, dataset: None


STEPS = (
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
    Step(
        "sensitivity",
        SENSITIVITY_STEP,
        Sensitivity,
        lambda study: run_sensitivity(study.plan, study.sets, study.results.analyses.fits),
        section="sensitivity",
        check=check_sensitivity,
    ),
    Step(
        "trial",
        "Describe the trial",
        TrialSummary,
        lambda study: endpoint_of(study.plan.trial, study.dataset).summarise(study.sets),
        section="by_visit",
    ),
    Step(
        "follow_up",
        "Describe the follow-up",
        FollowUpSummary,
        lambda study: endpoint_of(study.plan.trial, study.dataset).summarise(study.sets),
        section="follow_up",
    ),
    Step(
        "nonresponse",
        "Vary the nonresponse",
        Nonresponse,
        lambda study: nonresponse_analysis(study.plan, study.dataset),
        "before imputing",
        section="nonresponse",
        check=nonresponse_analysis,
    ),
    Step(
        "multiplicity",
        "Test the hypotheses",
        Multiplicity,
        lambda study: study.test_hypotheses(),
        "across estimands",
        section="multiplicity",
    ),
)


def steps_of(plan: Plan) -> list[Step]:
    """Where a plan has estimands, they take all steps but those across them."""
    steps = (step for step in STEPS if step.stage == "across estimands" or not plan.estimands)
    return [step for step in steps if step.section is None or getattr(plan, step.section)]


def check_steps(plan: Plan, dataset: Dataset) -> None:
    for step in steps_of(plan):
        step.check(plan, dataset)


def results_by_step(results: Results) -> dict[str, Result]:
    """Of a run in progress, or of one that was read back."""
    found = ((step, getattr(results, step.key, None)) for step in STEPS)
    return {step.key: step.result.model_validate(value) for step, value in found if value is not None}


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
            return self.perform(f"{kind}: {name}{'/' * bool(which)}{which}", work)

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

    def test_hypotheses(self) -> Multiplicity:
        assert self.plan.multiplicity is not None
        parts: list[tuple[str | None, Study]] = [*self.estimands.items()] or [(None, self)]
        return judge_hypotheses(self.plan.multiplicity, {name: each.results.analyses for name, each in parts})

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
            message = f"The gate {gate.gate} warns. {gate.message} Check the cut, or raise the gate's max."
            self.events.append(Event(f"gate_{gate.gate}", None, message, needs_action=True))

    def use_sets(self, sets: ImputedSets, reused_from: str | None = None) -> None:
        """`reused_from` is the run that drew them, if it was another."""
        self.sets, cells = sets, sum(len(rows) for rows in sets.cells.values())
        self._add(seed=sets.seed, m=len(sets), imputation=plain(sets.model), imputed_cells=cells)
        self._add(sets_reused_from=reused_from)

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
        m = min(_FIRST_AUTO_M, settings.max_m) if settings.m == "auto" else settings.m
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
