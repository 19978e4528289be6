"""Which assumption fills each outcome of a trial. It is decided once, from the observed data.

Where retrieved dropouts are too few, their fallback may differ from visit to visit. Each fallback then completes the
trial along a route of its own, and a set takes each visit from its route.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imputeflow.errors import CellsError, DataError, PlanError, SubjectsError
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.dropout import REFERENCE_BASED, Dropout
from imputeflow.imputation.joint.panel import Panel
from imputeflow.trial.filling import DRAWN_APART, Filling, Retrieval
from imputeflow.trial.layout import find_label
from imputeflow.trial.visits.engines.any_engine import require_every_arm
from imputeflow.trial.visits.engines.assumed import (
    REGRESSIONS,
    SHIFTS,
    by_cell,
    counts_by_assumption,
    stand_in_of,
    with_stand_in,
)
from imputeflow.trial.visits.engines.recipients import KEY, Recipients, Regressors
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.keys import RetrievedPlan

# The model treats these subjects as MAR, and learns from their later outcomes.
_AS_MAR = ("return_to_baseline", "baseline_plus_noise", *SHIFTS)


@dataclass(frozen=True, eq=False)
class Route:
    """`modelled` is each subject's assumption as the imputation model sees it; `recipients` fills the rest."""

    visits: list[int]
    panel: Panel
    modelled: np.ndarray
    onset: np.ndarray
    recipients: Recipients

    def dropout(self, panel: Panel | None = None) -> Dropout:
        return Dropout(panel or self.panel, self.modelled, self.onset)


class Routes(Sequence[Route]):
    """The first route also gives the covariates, and the visits that no other does."""

    def __init__(
        self,
        wide: WideTrial,
        arms: str,
        after_dropout: str,
        retrieved: RetrievedPlan | None,
        constant: Sequence[str] = (),
        if_hypothetical: str = "mar",
    ) -> None:
        self._wide, self._table, self._arms, self._constant = wide, wide.table, arms, constant
        self._settings = settings = retrieved or RetrievedPlan()
        table, layout = wide.table, wide.table.layout
        if arms != "ignored":
            require_every_arm(table)
        self.columns = _joint_columns(wide)
        self._panel = self._build_panel()
        self._planned, self._onset = table.intercurrent.assumed(after_dropout, table.dropout, if_hypothetical)
        self._regressors, self._stopped = (
            Regressors(wide, self._panel, self._onset),
            self._planned == "retrieved_dropout",
        )
        self.events: list[Event] = list(self.columns.events)
        named = table.intercurrent.named_assumptions(after_dropout)
        choices = self._choose() if "retrieved_dropout" in named else {}
        visits_of: dict[str, list[int]] = {}
        for visit, choice in choices.items():
            visits_of.setdefault(stand_in_of(choice), []).append(visit)
        if len(visits_of) > 1 and set(self.columns.cells) - set(wide.outcomes[layout.first_visit :]):
            raise PlanError(
                "The visits fall back on different assumptions, which needs complete baseline values. List one visit.",
                (*KEY, "visits"),
            )
        self._routes: list[Route] = []
        cells = by_cell(self._planned, self._onset, layout.arm, layout.visits, list(choices.values()))
        for name, visits in (visits_of or {"retrieved_dropout": []}).items():
            pooled = {at: choices[at].method == "pooled_arms" for at in visits if name == "retrieved_dropout"}
            self._routes.append(self._route(with_stand_in(self._planned, layout.arm, name), visits, pooled))
        in_force = named | set(visits_of) - set(SHIFTS) - {"mar"}
        drawn = in_force - ({"retrieved_dropout"} if settings.model != "regression" else set())
        apart_by = next((name for name in DRAWN_APART if name in drawn), None)
        shown = (
            list(choices)
            if apart_by == "retrieved_dropout"
            else range(layout.first_visit, len(layout.visits))
        )
        self.filling = Filling(
            assumptions=sorted(in_force),
            if_hypothetical=if_hypothetical,
            counts=counts_by_assumption(table, cells),
            apart_by=apart_by,
            visits=[layout.visits[at] for at in shown] if apart_by else [],
            retrieved=list(choices.values()),
            predictors=self._regressors.predictors(settings) if "retrieved_dropout" in visits_of else [],
        )

    def __len__(self) -> int:
        return len(self._routes)

    def __getitem__(self, index: int) -> Route:  # type: ignore[override]
        return self._routes[index]

    def _build_panel(self, shifts: np.ndarray | None = None) -> Panel:
        outcomes, arm = self._wide.outcomes, self._table.layout.arm
        covariates = [name for name in self.columns.values if name not in outcomes]
        return Panel(
            self.columns, covariates, outcomes, arm, self._constant, on_one_scale=True, shifts=shifts
        )

    def _route(self, assumption: np.ndarray, visits: list[int], pooled: dict[int, bool]) -> Route:
        layout = self._table.layout
        if self._arms == "ignored" and set(assumption) & set(REFERENCE_BASED):
            raise PlanError(
                "A reference-based strategy needs the arms. Remove this key.", ("imputation", "arms")
            )
        if len(unseen := np.flatnonzero((assumption == "last_mean_carried_forward") & (self._onset == 0))):
            raise CellsError(
                "Some subjects have no visit whose mean could be carried forward. Give them another assumption, or "
                "include the baseline as a visit.",
                layout.subject_places(unseen),
            )
        shift = next((name for name in SHIFTS if name in assumption), None)
        shifts = self._shifts(shift) if shift else None
        panel = self._build_panel(shifts) if shifts is not None and shifts.size else self._panel
        is_mar = np.isin(assumption, _AS_MAR) | ((assumption == "washout_all_arms") & (layout.arm == 0))
        recipients = Recipients(
            Regressors(self._wide, panel, self._onset), assumption, pooled, self._settings
        )
        return Route(visits, panel, np.where(is_mar, "mar", assumption), self._onset, recipients)

    def _shifts(self, model: str) -> np.ndarray | None:
        """By subject, visit and shift: whether it applies. None where one has recipients and cannot be estimated."""
        table, visits = self._table, np.arange(len(self._panel.sequence))
        after = self._stopped[:, None] & (visits >= self._onset[:, None])
        arms = [(self._panel.arm == arm)[:, None] for arm in range(len(table.layout.arms))]
        spans = [visits == visit for visit in visits] if model == "shift_by_visit" else [visits >= 0]
        kept = []
        for cells in (arm & span for arm in arms for span in spans):
            seen = table.observed & cells
            if ((seen & after).any(axis=0) & (seen & ~after).any(axis=0)).any():
                kept.append(cells & after)
            elif (cells & after & table.imputed).any():
                return None
        return np.stack(kept, axis=2) if kept else np.zeros((*after.shape, 0), dtype=bool)

    def _works(self, method: str, visits: Sequence[int]) -> bool:
        if method in REGRESSIONS:
            found = (
                self._regressors.retrieved(self._stopped, at, self._settings, method == "pooled_arms")
                for at in visits
            )
            return all(each is not None for each in found)
        if method in SHIFTS:
            return self._shifts(method) is not None
        try:
            self._route(with_stand_in(self._planned, self._table.layout.arm, method), [], {})
        except (SubjectsError, DataError):
            return False
        return True

    def _choose(self) -> dict[int, Retrieval]:
        """At each visit, the first of the model and its fallbacks that serves every arm."""
        settings, layout = self._settings, self._table.layout
        methods, first = [settings.model, *settings.fallback], layout.first_visit
        if set(methods) & set(SHIFTS) and self._arms != "shared":
            raise PlanError(
                "A shift after the event needs one model for all arms. Remove this key.",
                ("imputation", "arms"),
            )
        later = layout.visits[first:]
        listed = sorted(
            {first + find_label(each, later, "visits", (*KEY, "visits")) for each in settings.visits}
        )
        spans = [[at] for at in listed or [len(layout.visits) - 1]]
        choices: dict[int, Retrieval] = {}
        for visits in spans if settings.model == "regression" else [list(range(first, len(layout.visits)))]:
            place = next((at for at, method in enumerate(methods) if self._works(method, visits)), None)
            counted = {at: self._counted(at, methods[place or 0], methods[:place]) for at in visits}
            if place is None:
                raise self._too_few(counted)
            choices |= counted
            if place:
                where = (
                    f"At visit {layout.visits[visits[0]]}"
                    if settings.model == "regression"
                    else "For the shifts"
                )
                message = f"{where} an arm has too few retrieved dropouts, so all arms fall back on {methods[place]}."
                self.events.append(Event("retrieved_fallback", None, message))
        self.events += [*_few_retrieved(choices.values()), *_single_donors(choices.values())]
        return choices

    def _counted(self, visit: int, method: str, failed: Sequence[str]) -> Retrieval:
        layout = self._table.layout
        donors, recipients = (
            dict(
                zip(
                    layout.arms,
                    np.bincount(layout.arm[rows], minlength=len(layout.arms)).tolist(),
                    strict=True,
                )
            )
            for rows in self._regressors.after_onset(self._stopped, visit)
        )
        return Retrieval(
            visit=layout.visits[visit],
            method=method,
            failed=list(failed),
            donors=donors,
            recipients=recipients,
        )

    def _too_few(self, counted: dict[int, Retrieval]) -> SubjectsError:
        counts = "; ".join(
            f"at {each.visit}, "
            + ", ".join(f"{arm} {each.donors[arm]} for {each.recipients[arm]}" for arm in each.donors)
            for each in counted.values()
        )
        waiting = np.any([self._regressors.after_onset(self._stopped, visit)[1] for visit in counted], axis=0)
        return SubjectsError(
            "An arm has too few retrieved dropouts to impute from, or their predictors do not cover the "
            f"recipients'. List {'another' if self._settings.fallback else 'a'} fallback, such as washout.",
            (*KEY, "fallback"),
            self._table.layout.named(waiting),
            f"Donors for recipients: {counts}.",
        )

    def merged(self, draws: Sequence[Draw]) -> Draw:
        """One set, from a draw of each route."""
        fills = dict(draws[0].fills)
        for route, draw in zip(self._routes[1:], draws[1:], strict=True):
            names = [self._wide.outcomes[visit] for visit in route.visits]
            fills |= {name: draw.fills[name] for name in names if name in fills}
        return replace(draws[0], fills=fills)


def _few_retrieved(choices: Iterable[Retrieval]) -> Iterator[Event]:
    used = [each for each in choices if each.method in (*REGRESSIONS, *SHIFTS)]
    donors, recipients = (
        sum(sum(getattr(each, key).values()) for each in used) for key in ("donors", "recipients")
    )
    if donors < recipients:
        message = (
            f"Only {donors} of the {donors + recipients} outcomes after an event were retrieved, so the donors may be "
            "unlike the rest. Compare with washout, under sensitivity.assumptions."
        )
        yield Event("few_retrieved", None, message, needs_action=True)


def _single_donors(choices: Iterable[Retrieval]) -> Iterator[Event]:
    by_visit = (each for each in choices if each.method == "shift_by_visit")
    if any(each.donors[arm] == 1 and each.recipients[arm] for each in by_visit for arm in each.donors):
        message = (
            "A shift rests on one donor. Rubin's variance allows for that, but the jackknife's is too small. "
            "`model: shift` shares an arm's donors between its visits."
        )
        yield Event("single_donor", None, message)


def _joint_columns(wide: WideTrial) -> JointColumns:
    plan = wide.table.layout.plan
    if varying := [name for name in plan.auxiliary if len(wide.sources[name]) > 1]:
        raise PlanError(
            f"'{varying[0]}' changes between visits, which needs `engine: srmi` or `joint_normal`.",
            ("trial", "auxiliary"),
        )
    columns = JointColumns(wide.modelled(), [name for name in wide.dataset.columns if name != plan.arm])
    for name in wide.outcomes:
        if columns.is_categorical(name):
            raise PlanError(
                "This engine needs a numeric outcome. Use `engine: latent_normal` for a binary or ordinal one.",
                ("imputation", "engine"),
            )
        if name not in columns.values:
            raise DataError(f"'{name}' is the same for every subject. Leave that visit out with data.where.")
    return columns
