"""A trial's table as times, outcomes and dropouts."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from imputeflow.data.conditions import nearest_level, value_labels
from imputeflow.data.dataset import Column, Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.errors import CellsError, PlanError, require_columns
from imputeflow.events import Event
from imputeflow.plan.data import label
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.values import as_array, codes_of
from imputeflow.section import Key
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.layout import Layout
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.table.account import built_once, without_idle_notes

# A time this close to the planned end, as a share of it, reached it: months that were worked out from days differ so.
_AT_THE_END = 1e-9


class Outcomes:
    """Each array has a value for each subject. `y` is 1 for an event, or the count; arm 0 is the reference."""

    def __init__(self, dataset: Dataset, plan: FollowUpPlan) -> None:
        self.plan, self.is_count = plan, plan.count is not None
        for key in ("time", "censor", "event", "count", "reason", "covariates", "auxiliary", "strata"):
            given = getattr(plan, key) or ()
            require_columns(
                [given] if isinstance(given, str) else given, dataset.frame.columns, ("trial", key)
            )
        keys = TrialPlan(subject=plan.subject, outcome=(plan.time,), arm=plan.arm, reference=plan.reference)
        self.layout = Layout(dataset, keys)
        self.arm, self.arms = self.layout.arm, self.layout.arms
        if len(self.arms) < 2:
            raise PlanError("A comparison needs two arms or more.", ("trial", "arm"))
        self.time, flag = self._numbers(dataset, plan.time), self._numbers(dataset, plan.outcome)
        self._check_outcome(flag)
        self.y = outcome_of(flag, plan)
        self._refuse(
            (self.time == 0) & (self.y > 0) & self.is_count,
            "Events were counted in no time at all. Count the first day as 1, as ADaM does.",
        )
        for name in plan.strata:
            self._refuse(
                dataset.frame[name].isna(),
                f"The stratum '{name}' is missing. Supply the one used at randomisation.",
            )
        self.stratum = strata_codes([as_array(dataset.frame[name]) for name in plan.strata], len(self.time))

    def _refuse(self, wrong: np.ndarray | pd.Series, problem: str) -> None:
        if len(rows := np.flatnonzero(wrong)):
            raise CellsError(problem, self.layout.places(rows))

    def _numbers(self, dataset: Dataset, name: str) -> np.ndarray:
        values = as_array(dataset.frame[name])
        if values.dtype != float:
            held = "dates" if kind_of(dataset.frame[name]) == "date" else "text"
            remedy = (
                "Derive a column of days, as in ADT - STARTDT + 1."
                if held == "dates"
                else "Code it with numbers."
            )
            raise PlanError(
                f"'{name}' holds {held}. {remedy}",
                ("trial", "time") if name == self.plan.time else ("trial",),
            )
        self._refuse(np.isnan(values), f"'{name}' is missing. Supply it, or leave those subjects out.")
        self._refuse((values < 0) | np.isinf(values), f"'{name}' is negative or infinite. Correct it.")
        return values

    def _check_outcome(self, flag: np.ndarray) -> None:
        name = self.plan.outcome
        if self.plan.event:
            self._refuse(
                ~np.isin(flag, (0, 1)), f"'{name}' must be 1 for an event and 0 otherwise. Recode it."
            )
        self._refuse(flag % 1 != 0, f"'{name}' is not a whole number. Correct it.")


class FollowUp(Outcomes):
    """A dropout left before the planned `end`, for a listed reason, and for an event time had no event."""

    def __init__(self, dataset: Dataset, plan: FollowUpPlan) -> None:
        super().__init__(dataset, plan)
        self.end = self._planned_end(dataset)
        self.reason = self._reasons(dataset)
        self.dropout = self._dropouts(dataset)
        self.dataset = _able_to_change(dataset, plan)
        self.events = list(self._events()) if plan.planned_end is not None else []

    def _planned_end(self, dataset: Dataset) -> np.ndarray:
        given, key = self.plan.planned_end, ("trial", "planned_end")
        if isinstance(given, str):
            is_column = given in dataset.frame
            ends = (
                as_array(dataset.frame[given])
                if is_column
                else parse_expression(given, key).evaluate(dataset.frame)
            )
        else:
            ends = np.array(np.nan if given is None else given, dtype=float)
        if ends.dtype != float:
            raise PlanError("Give it in the unit of `time`, as in CUTOFFDT - STARTDT + 1.", key)
        ends = np.broadcast_to(ends, self.time.shape)
        self._refuse((ends <= 0) | np.isinf(ends), "The planned end must be above 0, and finite. Correct it.")
        return ends

    def _reasons(self, dataset: Dataset) -> np.ndarray:
        """As text, and "" where there is none."""
        if self.plan.reason is None:
            return np.full(len(self.time), "", dtype=object)
        codes, values = pd.factorize(dataset.frame[self.plan.reason])
        self._labels = value_labels(dataset).get(self.plan.reason, {})
        return np.array([*map(label, values.tolist()), ""], dtype=object)[codes]

    def having(self, reason: str, key: Key) -> np.ndarray:
        """Who has this reason, or the code that it labels."""
        if self.plan.reason is None:
            raise PlanError("This lists values of a column. Name it with trial.reason.", key)
        found = np.isin(self.reason, [label(code) for code in codes_of(reason, self._labels)])
        declared = self._declared_reasons
        if not found.any() and reason not in declared:
            nearest = nearest_level(reason, [*set(self.reason.tolist()) - {""}, *self._labels.values()])
            raise PlanError(
                f"No subject has the reason '{reason}'.{nearest} If this cut only happens to lack it, declare the "
                "column's `levels`.",
                key,
            )
        return found

    def _dropouts(self, dataset: Dataset) -> np.ndarray:
        plan = self.plan
        column = dataset.columns.get(plan.reason or "")
        self._declared_reasons = {label(level) for level in column.levels} if column else set()
        may_be = (self.is_count | (self.y == 0)) & ~(self.time >= self.end * (1 - _AT_THE_END))
        self.left_early = may_be & ~np.isnan(self.end)
        self.own_assumption = np.full(len(self.time), "", dtype=object)
        if plan.listed_reasons is not None:
            self._refuse(
                may_be & (self.reason == "") & ~np.isnan(self.end),
                f"'{plan.reason}' is missing for a subject who left before the planned end. Supply the reason.",
            )
            listed = np.zeros(len(self.time), dtype=bool)
            for reason, assumption in plan.listed_reasons.items():
                listed |= (found := self.having(reason, ("trial", "dropout")))
                self.own_assumption[found] = assumption or ""
            may_be &= listed
        if plan.planned_end is None:
            return np.zeros(0, dtype=np.intp)
        self._refuse(may_be & np.isnan(self.end), "A dropout's planned end is missing. Supply it.")
        return np.flatnonzero(may_be)

    def _events(self) -> Iterator[Event]:
        plan, count = self.plan, len(self.dropout)
        if not count:
            message = "Nobody left before the planned end for a listed reason, so each result is the one as observed."
            yield Event("no_dropouts", None, f"{message} Check trial.planned_end.", needs_action=True)
        elif plan.dropout is None:
            message = (
                "All who left before the planned end are imputed, and so may be those who died or were censored at "
                "their last assessment. To choose, set trial.reason and trial.dropout."
            )
            yield Event("all_censoring_imputed", None, message, count, needs_action=not self.is_count)
        if deaths := sum(
            any(word in each.lower() for word in ("death", "died")) for each in self.said(self.dropout)
        ):
            message = (
                "Subjects who died are imputed, but nothing follows death. Count it as an event, or leave it out of "
                "trial.dropout. Competing risks are not modelled."
            )
            yield Event("death_imputed", plan.reason, message, deaths, needs_action=True)
        if late := int((self.time > self.end * (1 + _AT_THE_END)).sum()):
            is_most = late > len(self.time) / 2
            message = "Times beyond the planned end were kept as they are." + (
                " Check that both have one unit." if is_most else ""
            )
            yield Event("beyond_planned_end", plan.time, message, late, needs_action=is_most)
        least = np.bincount(self.arm, self.y).min()
        if least < 10 or self.y.sum() < 10 * (
            len(self.arms) - 1 + len(plan.covariates) + len(plan.auxiliary)
        ):
            message = (
                "There are under 10 events in an arm, or for each coefficient, so the intervals are rough. Use fewer "
                "covariates, and read the result with care."
            )
            yield Event("few_events", plan.outcome, message, needs_action=True)

    def said(self, rows: np.ndarray) -> list[str]:
        """The reasons in the words of their value labels."""
        words = {label(code): text for code, text in (self._labels if self.plan.reason else {}).items()}
        return [words.get(each, each) for each in self.reason[rows].tolist()]

    def assumptions(self, after_dropout: str) -> np.ndarray:
        """Each dropout's, as the plan gives it."""
        own = self.own_assumption[self.dropout]
        return np.where(own == "", after_dropout, own)

    def gets_the_event(self, assumptions: np.ndarray) -> np.ndarray:
        """For each dropout, 1 where the assumption assigns an event at once, 0 where it assigns none, and else NaN.

        The worst case is that for the treated arms: their dropouts fare worst, and the reference arm's best.
        """
        fares_worst = (assumptions == "worst_case") == (self.arm[self.dropout] > 0)
        return np.select(
            [
                assumptions == "event_at_dropout",
                assumptions == "event_free",
                np.isin(assumptions, ("worst_case", "best_case")),
            ],
            [1.0, 0.0, fares_worst == self.plan.direction.is_bad(np.array(True))],
            np.nan,
        )

    def resampled(self, rows: np.ndarray) -> "FollowUp":
        other = copy(self)
        for name in ("arm", "time", "y", "end", "reason", "own_assumption"):
            setattr(other, name, getattr(self, name)[rows])
        other.stratum = np.unique(self.stratum[rows], return_inverse=True)[1]
        other.dropout = np.flatnonzero(np.isin(rows, self.dropout))
        other.dataset = replace(
            self.dataset, frame=self.dataset.frame.iloc[rows].reset_index(drop=True), id=None
        )
        return other


def follow_up_of(dataset: Dataset, plan: FollowUpPlan) -> FollowUp:
    """The account of a time to an event, or a count."""
    return built_once(dataset, plan, lambda: FollowUp(dataset, plan))


def outcome_of(flag: np.ndarray, plan: FollowUpPlan) -> np.ndarray:
    return (flag == 0).astype(float) if plan.censor else flag


def strata_codes(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    codes = np.zeros(rows, dtype=np.intp)
    for values in columns:
        own, levels = pd.factorize(values, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes


def resample(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows drawn with replacement within each group."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    own = groups[order]
    return np.asarray(order[(np.cumsum(sizes) - sizes)[own] + rng.integers(sizes[own])])


def _able_to_change(dataset: Dataset, plan: FollowUpPlan) -> Dataset:
    """The time and the outcome are plain numbers from here on, whatever type or bounds they were given."""
    frame, columns = dataset.frame.copy(deep=False), dict(dataset.columns)
    for name in (*plan.covariates, *plan.auxiliary):
        if columns[name].type in ("text", "date"):
            raise PlanError(
                "The trial uses this column, but it is free text or a date. Declare its `type`.",
                ("data", "columns", name),
            )
    for name in plan.outcome_columns:
        dtype = frame[name].dtype
        if dtype != np.float64 and not (dtype.kind == "i" and not isinstance(dtype, np.dtype)):
            is_whole = name != plan.time and dtype.kind in "iub"
            frame[name] = as_array(frame[name]).astype(np.int64 if is_whole else float)
        columns[name] = Column(
            name, "continuous", label=columns[name].label, value_labels=columns[name].value_labels
        )
    return replace(
        dataset, frame=frame, columns=columns, events=without_idle_notes(dataset, plan.columns, plan.subject)
    )
