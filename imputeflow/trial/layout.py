"""Where a trial's subjects, visits and arms lie in its table, long or wide."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data.conditions import nearest_level, value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import CellsError, PlanError, require_columns
from imputeflow.plan.data import label
from imputeflow.plan.values import as_array, as_written, codes_of
from imputeflow.section import Key
from imputeflow.trial.order import declared_order, stated_order
from imputeflow.trial.visits.keys import TrialPlan

_NUMBER = r"(?:(?<![^\s])-)?\d+(?:\.\d+)?"
_MAY_COUNT_DOWN = r"(?<!visit)(?<!cycle)(?<=[a-z])-\d|[−–]\s*\d|before|prior|\bpre\b"
_LARGEST_FIRST = (
    r"(19|20)\d\d\D*\d+(-\d+)?$"
    r"|(c|cycle|period|w|week)\s*\d+\W*(d|day)\s*\d+$"
    r"|year\s*\d+\W*(month|week)\s*\d+$"
)
_OPENING_VISITS = ("screening", "baseline")
_MOST_VISITS = 200
# A column with more values may be the subjects', named by mistake.
_MOST_OFFERED = 20
_ADAM_FILTERS = {"PARAMCD": "PARAMCD == '...'", "ANL01FL": "ANL01FL == 'Y'", "DTYPE": "missing(DTYPE)"}


def find_label(value: Any, labels: Sequence[str], what: str, key: Key) -> int:
    for spell in (str, lambda text: text.strip().casefold()):
        spelled = [spell(each) for each in labels]
        if spelled.count(spell(label(value))) == 1:
            return spelled.index(spell(label(value)))
    raise PlanError(
        f"None of the trial's {len(labels)} {what} is '{value}'. Spell it as the table does."
        + nearest_level(label(value), labels if len(labels) <= _MOST_OFFERED else ()),
        key,
    )


class Layout:
    """`rows[i, j]` is the row of subject i at visit j (-1 if absent), and `columns[j]` its outcome column.

    Arm 0 is the reference. `first_visit` is 1 where visit 0 is the baseline, and else 0.
    """

    def __init__(self, dataset: Dataset, plan: TrialPlan) -> None:
        self.plan, frame = plan, dataset.frame
        self._frame = frame
        for name in ("subject", "visit", "outcome", "arm", "covariates", "constant_covariates", "auxiliary"):
            given = getattr(plan, name) or ()
            require_columns([given] if isinstance(given, str) else given, frame.columns, ("trial", name))
        self.subject_of_row: np.ndarray
        self.subjects: Sequence[Any]
        self.subject_of_row, self.subjects = (
            _codes(frame, plan.subject, plan)
            if plan.subject
            else (np.arange(len(frame)), range(1, len(frame) + 1))
        )
        self.first_rows = np.unique(self.subject_of_row, return_index=True)[1]
        if plan.visit is None:
            self._refuse_repeats(self.subject_of_row, "the same subject", "Keep one row for each subject")
            self.columns, self.visit_values = plan.outcome_columns, list(plan.visits or plan.outcome_columns)
            self.rows = np.repeat(self.first_rows[:, None], len(self.columns), axis=1)
        else:
            self.visit_of_row, self.visit_values = _visits(dataset, plan.visit, plan)
            self.columns = plan.outcome_columns * len(self.visit_values)
            cell = self.subject_of_row * len(self.columns) + self.visit_of_row
            self._refuse_repeats(cell, "the same subject and visit", "Keep the analysis rows with data.where")
            self.rows = np.full((len(self.subjects), len(self.columns)), -1)
            self.rows[self.subject_of_row, self.visit_of_row] = np.arange(len(frame))
        self.visits = [_name(value) for value in self.visit_values]
        if len(set(self.visits)) < len(self.visits):
            raise PlanError("A visit is listed twice. List each once.", ("trial", "visits"))
        self.first_visit = self._first_visit()
        self.arm, self.arms, self._shown_arms = self._arms(dataset)
        for name in (*plan.covariates, *plan.constant_covariates):
            self.require_constant(frame[name], name)

    def _first_visit(self) -> int:
        if self.plan.baseline_visit is None:
            return 0
        key = ("trial", "baseline_visit")
        if find_label(self.plan.baseline_visit, self.visits, "visits", key) != 0 or len(self.visits) < 2:
            raise PlanError("The baseline must be the first of two visits or more. Set trial.visits.", key)
        return 1

    def _arms(self, dataset: Dataset) -> tuple[np.ndarray, list[str], list[str]]:
        name = self.plan.arm
        codes, values = _codes(dataset.frame, name, self.plan)
        self.require_constant(dataset.frame[name], name)
        labels = [_name(value) for value in values]
        named = codes_of(self.plan.reference, value_labels(dataset).get(name, {}))[0]
        reference = find_label(named, labels, f"arms in '{name}'", ("trial", "reference"))
        place = {level: at for at, level in enumerate(stated_order(dataset, name))}
        shown = sorted(
            range(len(labels)),
            key=lambda at: (place.get(values[at], len(place)), at != reference, _natural(labels[at])),
        )
        order = sorted(shown, key=lambda at: at != reference)
        arm = np.argsort(order)[codes[self.first_rows]]
        return arm, [labels[at] for at in order], [labels[at] for at in shown]

    @property
    def members(self) -> dict[str, np.ndarray]:
        """Each arm's subjects, in the order of a table's columns."""
        return {name: self.arm == self.arms.index(name) for name in self._shown_arms}

    def _refuse_repeats(self, keys: np.ndarray, what: str, remedy: str) -> None:
        repeated = np.flatnonzero(np.bincount(keys)[keys] > 1)
        if len(repeated):
            together = repeated[np.argsort(keys[repeated], kind="stable")]
            differing = self._frame.iloc[together].groupby(keys[together]).nunique(dropna=False).max() > 1
            known = [name for name in _ADAM_FILTERS if differing.get(name, False)]
            advice = f", as in {' and '.join(_ADAM_FILTERS[name] for name in known)}" if known else ""
            raise CellsError(f"More than one row has {what}. {remedy}{advice}.", self.places(together))

    def places(self, rows: np.ndarray) -> list[str]:
        return places(self._frame, self.plan, rows)

    def subject_places(self, subjects: np.ndarray) -> list[str]:
        return [f"{'subject' if self.plan.subject else 'row'} {label(self.subjects[at])}" for at in subjects]

    def named(self, chosen: np.ndarray | np.bool) -> list[str]:
        """The subjects that a mask marks. Without a column of subjects, they are their rows."""
        names = [label(self.subjects[at]) for at in np.flatnonzero(chosen).tolist()]
        return names if self.plan.subject else [f"row {name}" for name in names]

    def known_rows(self, known: np.ndarray) -> np.ndarray:
        """For each subject, a row in which the value is known, or else the subject's first row."""
        rows = self.first_rows.copy()
        subjects, at = np.unique(self.subject_of_row[known], return_index=True)
        rows[subjects] = np.flatnonzero(known)[at]
        return rows

    def by_subject(self, values: pd.Series) -> np.ndarray:
        """A column with one value for each subject, as `as_array` gives it."""
        return as_array(values)[self.known_rows(values.notna().to_numpy())]

    @property
    def planned_days(self) -> np.ndarray:
        """Of each visit. A baseline visit needs none, since every event follows it."""
        key, days = ("trial", "visit_days"), np.full(len(self.visits), np.nan)
        days[: self.first_visit] = -np.inf
        spelt = {visit.strip().casefold(): day for visit, day in (self.plan.visit_days or {}).items()}
        for at, visit in list(enumerate(self.visits))[self.first_visit :]:
            if (day := spelt.get(visit.strip().casefold())) is None:
                raise PlanError(f"Give the planned day of visit {visit}, as in {{{visit}: 29}}.", key)
            days[at] = day
        if (np.diff(days) <= 0).any():
            raise PlanError("The days must rise with the visits. Correct them, or trial.visits.", key)
        return days

    def first_visit_after(self, day: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """For events on these days. A visit on the day itself came first, if it took place."""
        days = self.planned_days
        return np.asarray(((days < day[:, None]) | ((days == day[:, None]) & observed)).sum(axis=1))

    def changes(self, values: pd.Series) -> np.ndarray:
        """The rows whose value differs from one that the same subject has in an earlier row."""
        codes = pd.factorize(values)[0]
        return np.flatnonzero(
            (codes >= 0) & (codes != codes[self.known_rows(codes >= 0)][self.subject_of_row])
        )

    def require_constant(self, values: pd.Series, name: str) -> None:
        if len(changed := self.changes(values)):
            earlier = self.known_rows(values.notna().to_numpy())[self.subject_of_row[changed]]
            raise CellsError(
                f"'{name}' changes within a subject. An arm or a baseline covariate must have one value for each "
                "subject; correct it.",
                self.places(np.column_stack([earlier, changed]).ravel()),
            )

    def by_visit(self, values: Mapping[str, np.ndarray], absent: Any = np.nan) -> np.ndarray:
        """The outcome columns as a matrix with a row per subject and a column per visit."""
        if self.plan.visit is None:
            return np.column_stack([values[name] for name in self.columns])
        return np.where(self.rows >= 0, values[self.columns[0]][self.rows], absent)


def _name(value: Any) -> str:
    return label(as_written(np.array(value)).item() if isinstance(value, float) else value)


def places(frame: pd.DataFrame, plan: TrialPlan, rows: np.ndarray) -> list[str]:
    """Rows by subject and visit, since a row's number changes with data.where."""
    keys = {"subject": plan.subject, "visit": plan.visit}
    columns = {word: frame[name].iloc[rows].tolist() for word, name in keys.items() if name}
    return [
        ", ".join(f"{word} {_name(cells[at])}" for word, cells in columns.items() if pd.notna(cells[at]))
        or f"row {row + 1}"
        for at, row in enumerate(rows.tolist())
    ]


def _codes(frame: pd.DataFrame, name: str, plan: TrialPlan) -> tuple[np.ndarray, Sequence[Any]]:
    codes, values = pd.factorize(frame[name])
    if (codes < 0).any():
        key = "trial.subjects.where" if plan.subjects and name == plan.arm else "data.where"
        raise CellsError(
            f"'{name}' is missing in {(codes < 0).sum()} of the rows. A trial needs it in each: fill it in, or leave "
            f'those out with {key}: "not missing({name})".',
            places(frame, plan, np.flatnonzero(codes < 0)),
        )
    return codes, values.tolist()


def _natural(text: str) -> list[tuple[float, str]]:
    parts = re.split(f"({_NUMBER})", text.casefold())
    return [(float(part), "") if at % 2 else (0, part.strip()) for at, part in enumerate(parts)]


def _visits(dataset: Dataset, name: str, plan: TrialPlan) -> tuple[np.ndarray, list[Any]]:
    """Each row's visit, and the visits' values in order."""
    codes, values = _codes(dataset.frame, name, plan)
    if len(values) > _MOST_VISITS:
        raise PlanError(
            f"'{name}' has {len(values)} values. Name the column of planned visits.", ("trial", "visit")
        )
    labels = [_name(value) for value in values]
    declared = declared_order(dataset, name)
    if plan.visits:
        order = [
            find_label(visit, labels, f"visits in '{name}'", ("trial", "visits")) for visit in plan.visits
        ]
        if len(unlisted := np.flatnonzero(~np.isin(codes, order))):
            raise CellsError(
                "A visit is not in trial.visits. Add it, or leave its rows out with data.where.",
                places(dataset.frame, plan, unlisted),
            )
    elif set(values) <= set(declared):
        order = sorted(range(len(values)), key=lambda at: declared.index(values[at]))
    elif not any(isinstance(value, str) for value in values):
        order = sorted(range(len(values)), key=values.__getitem__)
    else:
        order = _natural_order(labels, name)
    position = np.zeros(len(values), dtype=np.intp)
    position[order] = np.arange(len(order))
    return position[codes], [values[at] for at in order]


def _natural_order(labels: list[str], name: str) -> list[int]:
    """Screening, baseline, then Week 2 before Week 10. Any other order would be a guess."""
    words = [text.strip().casefold() for text in labels]
    later = [word for word in words if word not in _OPENING_VISITS]
    if not _have_one_order(later):
        raise PlanError(
            f"The order of the visits in '{name}' cannot be told from their names. List them in order, as in "
            "`visits: [FIRST, SECOND, ...]`.",
            ("trial", "visits"),
        )
    rank = {word: at for at, word in enumerate(_OPENING_VISITS)}
    return sorted(range(len(labels)), key=lambda at: (rank.get(words[at], len(rank)), _natural(words[at])))


def _have_one_order(names: Sequence[str]) -> bool:
    """Whether the names differ only in numbers, which can be read in one way only.

    "V1.10" may be 1.1, or follow V1.9. In "D-14" the dash may be a minus. Of several numbers the first must count
    most: it does in "Cycle 2 Day 1" and "2023-01", and not in "Q1 2023".
    """
    if len(names) < 2:
        return True
    if len({re.sub(rf"\s*{_NUMBER}\s*", "#", name) for name in names}) > 1 or re.search(
        _MAY_COUNT_DOWN, names[0]
    ):
        return False
    by_place = zip(*(re.findall(_NUMBER, name) for name in names), strict=True)
    differing = [numbers for numbers in by_place if len(set(numbers)) > 1]
    if len(differing) != 1:
        return bool(differing and re.match(_LARGEST_FIRST, names[0]))
    as_decimals = [float(number) for number in differing[0]]
    as_counts = [[int(part) for part in number.split(".")] for number in differing[0]]
    by_decimals, by_counts = (
        sorted(range(len(names)), key=each.__getitem__) for each in (as_decimals, as_counts)
    )
    return len(set(as_decimals)) == len(names) and by_decimals == by_counts
