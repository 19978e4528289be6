"""Intercurrent events, and what ICH E9(R1)'s strategies make of each subject's visits.

A strategy says which outcome is wanted; an assumption says how to impute it. The events' table calls the assumption
`strategy`, as rbmi does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, SubjectsError, suggest
from imputeflow.plan.data import label
from imputeflow.trial.keys import Assumption
from imputeflow.trial.layout import Layout
from imputeflow.trial.visits.keys import OnEvent, TrialPlan

KEY = ("trial", "intercurrent_events")
T = TypeVar("T")
_TRUTH_OF = dict.fromkeys(("yes", "y", "true", "1"), True) | dict.fromkeys(("no", "n", "false", "0"), False)
# rbmi's abbreviations, so that its table of events can be used as it is.
_ASSUMPTION_OF = {
    "jr": "jump_to_reference",
    "cr": "copy_reference",
    "cir": "copy_increments",
    "lmcf": "last_mean_carried_forward",
} | {name: name for name in get_args(Assumption)}


@dataclass(frozen=True)
class Occurrence:
    """One event of one subject. `rule` is its entry of `on_event`, and `assume` is "" where the default holds."""

    subject: int
    visit: int
    kind: str
    rule: OnEvent | None
    assume: str
    use_data: bool

    @property
    def strategy(self) -> str | None:
        return self.rule.strategy if self.rule else None

    @property
    def overrides(self) -> bool:
        """Whether the outcomes from here on are assigned or left empty, and so not imputed."""
        return self.rule is not None and self.rule.overrides

    def assumption(self, after_dropout: str, if_hypothetical: str = "mar") -> str:
        return self.assume or (if_hypothetical if self.strategy == "hypothetical" else after_dropout)


@dataclass(frozen=True, eq=False)
class IntercurrentEvents:
    """`occurrences` are in order of precedence: by visit, then composite first, then as `on_event` lists them.

    The arrays have a value for each subject, or a row for each subject and a column for each visit.
    """

    occurrences: Sequence[Occurrence]
    shape: tuple[int, int]

    def _first_visit(self, chosen: Sequence[Occurrence]) -> np.ndarray:
        visits = np.full(self.shape[0], self.shape[1])
        for each in reversed(chosen):
            visits[each.subject] = each.visit
        return visits

    @cached_property
    def visit(self) -> np.ndarray:
        """That of the first event. Without one, it is the number of visits."""
        return self._first_visit(self.occurrences)

    @cached_property
    def set_aside(self) -> np.ndarray:
        first = self._first_visit([each for each in self.occurrences if not each.use_data])
        return np.arange(self.shape[1]) >= first[:, None]

    @cached_property
    def _overriding(self) -> np.ndarray:
        """For each cell, the position of the event that overrides it, or -1."""
        cells, taken = np.full(self.shape, -1), set()
        for at, each in enumerate(self.occurrences):
            if each.overrides and (each.subject, each.visit) not in taken:
                cells[each.subject, each.visit :] = at
                taken.add((each.subject, each.visit))
        return cells

    @cached_property
    def values(self) -> dict[float | str | None, np.ndarray]:
        """The overridden cells, by the composite's `value`. Those that are left empty on purpose are under None."""
        members: dict[float | str | None, list[int]] = {}
        for at in np.unique(self._overriding[self._overriding >= 0]):
            rule = self.occurrences[at].rule
            members.setdefault(rule.value if rule else None, []).append(at)
        return {value: np.isin(self._overriding, at) for value, at in members.items()}

    @cached_property
    def overridden(self) -> np.ndarray:
        return self._overriding >= 0

    @cached_property
    def failed(self) -> np.ndarray:
        return self.values.get("failure", np.zeros(self.shape, dtype=bool))

    @cached_property
    def off_treatment(self) -> np.ndarray:
        return self.values.get(None, np.zeros(self.shape, dtype=bool))

    @cached_property
    def assigned(self) -> np.ndarray:
        """The cells that get a number."""
        return self.overridden & ~self.failed & ~self.off_treatment

    def assumed(
        self, after_dropout: str, dropout: np.ndarray, if_hypothetical: str = "mar"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's assumption, and the visit from which it holds: those of the first event that is not MAR.

        A subject with no event that has an assumption follows `after_dropout`, from the dropout.
        """
        assumption, onset = np.full(self.shape[0], after_dropout, dtype=object), dropout.copy()
        imputed = [each for each in self.occurrences if not each.overrides]
        assumption[[each.subject for each in imputed]] = "mar"
        for each in reversed(imputed):
            if (own := each.assumption(after_dropout, if_hypothetical)) != "mar":
                assumption[each.subject], onset[each.subject] = own, each.visit
        assumption[onset >= (~self.overridden).sum(axis=1)] = "mar"
        return assumption, onset

    def governing(self, after_dropout: str, if_hypothetical: str = "mar") -> np.ndarray:
        """For each cell, the position of the event that decides it, or -1.

        That is one which overrides; else the first whose assumption is not MAR; else the first.
        """
        cells, events = np.full(self.shape, -1), list(enumerate(self.occurrences))[::-1]
        departing = [
            (at, each) for at, each in events if each.assumption(after_dropout, if_hypothetical) != "mar"
        ]
        for at, each in (*events, *departing):
            cells[each.subject, each.visit :] = at
        return np.where(self.overridden, self._overriding, cells)

    def named_assumptions(self, after_dropout: str) -> set[str]:
        """Those other than MAR that dropouts or some event would follow."""
        of_events = (each.assumption(after_dropout) for each in self.occurrences if not each.overrides)
        return {after_dropout, *of_events} - {"mar"}


def read_intercurrent_events(dataset: Dataset, layout: Layout) -> IntercurrentEvents:
    """Those that the plan lists, and those that its rules find."""
    rules, by_rule = layout.plan.on_event or {}, layout.plan.event_rules
    layout.plan.require_events()
    subject_at = {label(subject): at for at, subject in enumerate(layout.subjects)}
    visit_at = {visit: at for at, visit in enumerate(layout.visits) if at >= layout.first_visit}
    numbered = [
        (at, row)
        for at, row in enumerate(event_rows(layout.plan), 1)
        if row["subject"] not in dataset.left_out
    ]
    rows = [row for _, row in numbered]
    kinds, assumptions = _kinds(rows, rules), f"Choose from: {', '.join(get_args(Assumption))}."
    occurrences, seen = [], set()
    for (number, row), kind in zip(numbered, kinds, strict=True):
        if kind in by_rule:
            problem = (
                f"Row {number} of the events lists one that an `if` finds. Remove those rows, or the `if`."
            )
            raise SubjectsError(problem, KEY, [row["subject"]], f"It is '{kind}'.")

        def look_up(
            column: str, known: Mapping[str, T], remedy: str, row: Any = row, number: int = number
        ) -> T:
            text = row[column] if row[column] in known else row[column].strip().casefold()
            if text not in known:
                problem = f"The {column} in row {number} of the events is not known. {remedy}"
                raise SubjectsError(problem, KEY, [row["subject"]])
            return known[text]

        subject, rule = look_up("subject", subject_at, "Spell it as the trial's table does."), rules.get(kind)
        if subject in seen and not rules:
            raise SubjectsError(
                f"Row {number} of the events repeats a subject. Keep the first event only, or give each kind of "
                "event its strategy under trial.on_event.",
                KEY,
                [row["subject"]],
            )
        seen.add(subject)
        if row["day"] and not row["visit"]:
            visit = _visit_on(row, number, subject, dataset, layout)
        else:
            visit = look_up("visit", visit_at, "Give the first visit that the event affects.")
        assume = look_up("strategy", _ASSUMPTION_OF | {"": (rule and rule.assume) or ""}, assumptions)
        is_kept = rule is None or rule.strategy == "treatment_policy"
        use_data = look_up("use_data", _TRUTH_OF | {"": is_kept}, "Write yes or no.")
        if rule and rule.overrides and (use_data or assume not in ("", "mar")):
            raise SubjectsError(
                f"Row {number} of the events has a `strategy` or `use_data` of its own, but under {rule.strategy} "
                "no later outcome is imputed or used. Leave both blank there.",
                KEY,
                [row["subject"]],
            )
        if visit < len(layout.visits):
            occurrences.append(Occurrence(subject, visit, kind, rule, assume, use_data))
    for kind, rule in by_rule.items():
        is_kept = rule.strategy == "treatment_policy"
        occurrences += [
            Occurrence(subject_at[name], visit_at[visit], kind, rule, rule.assume or "", is_kept)
            for name, visit in dataset.found_events[str(rule.rule)].items()
            if name in subject_at and visit in visit_at
        ]
    place = {kind: at for at, kind in enumerate(rules)}
    occurrences.sort(key=lambda each: (each.visit, each.strategy != "composite", place.get(each.kind, 0)))
    return IntercurrentEvents(occurrences, (len(layout.subjects), len(layout.visits)))


def _visit_on(row: Mapping[str, str], number: int, subject: int, dataset: Dataset, layout: Layout) -> int:
    """The first that an event affects, where its row gives its day."""
    if np.isnan(day := pd.to_numeric(row["day"], errors="coerce")):
        problem = f"The day in row {number} of the events is not a number. Give the day of the study."
        raise SubjectsError(problem, KEY, [row["subject"]])
    return int(layout.first_visit_after(np.array([day]), np.array([True]))[0])


def _kinds(rows: Sequence[Mapping[str, str]], rules: Mapping[str, OnEvent]) -> list[str]:
    """Each row's event, spelt as `on_event` spells it."""
    if not rules:
        return [row["event"] for row in rows]
    spelt = {kind.strip().casefold(): kind for kind in rules}
    kinds = [
        row["event"] if row["event"] in rules else spelt.get(row["event"].strip().casefold()) for row in rows
    ]
    if unlisted := [row for row, kind in zip(rows, kinds, strict=True) if kind is None]:
        first = unlisted[0]["event"]
        subjects = [row["subject"] for row in unlisted if row["event"] == first]
        detail = f"It is '{first}'." if first else "Its `event` is blank."
        raise SubjectsError(
            "An event has no strategy. List it here.", ("trial", "on_event"), subjects, detail
        )
    return [str(kind) for kind in kinds]


def event_rows(plan: TrialPlan) -> list[dict[str, str]]:
    if not plan.intercurrent_events:
        return []
    if plan.subject is None:
        raise PlanError("The events name subjects. Name their column with trial.subject.", KEY)
    if plan.events_path is not None:
        from imputeflow.data.read import read_table

        frame = read_table(plan.events_path)
    else:
        frame = pd.DataFrame(list(plan.intercurrent_events), dtype=object)
    known = ("subject", "visit", "strategy", "use_data", "event", "day")
    own_names = {plan.subject: "subject", plan.visit: "visit"}
    frame = frame.rename(columns=lambda name: own_names.get(name, str(name).casefold()))
    for name in frame.columns:
        if name not in known or list(frame.columns).count(name) > 1:
            raise PlanError(
                f"The events' column '{name}' is unknown or repeated. {suggest(name, known)}", KEY
            )
    if "subject" not in frame or not {"visit", "day"} & set(frame.columns):
        raise PlanError(
            f"The events need the columns '{plan.subject}' and '{plan.visit or 'visit'}', or else 'day'.", KEY
        )
    return [
        {name: "" if pd.isna(row.get(name)) else label(row[name]) for name in known}
        for row in frame.to_dict("records")
    ]
