"""How a trial's table is read: joined to its subjects, and with nobody lost to `data.where`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from imputeflow.data.conditions import check_texts
from imputeflow.data.source_table import SourceTable, read_one, source_of
from imputeflow.events import Event
from imputeflow.plan.data import DataPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.trial.blank_flags import with_blank_flags
from imputeflow.trial.keys import Trial
from imputeflow.trial.population import Population, population_in

_SUBJECTS = ("trial", "subjects")
_WHERE = ("data", "where")


def join_subjects(table: SourceTable, data: DataPlan, trial: Trial) -> Callable[[str | None], None]:
    """As `Endpoint.join`."""
    if trial.subjects is None:
        return partial(_keep_own_subjects, table, trial)
    subjects = read_one(source_of(trial.subjects, _SUBJECTS, data), data)
    members = np.ones(len(subjects.frame), dtype=bool)
    if (where := trial.subjects.where) is not None:
        key = (*_SUBJECTS, "where")
        subjects.events += check_texts({key: where}, subjects.frame, data.columns, subjects.value_labels)
        members = subjects.meets(with_blank_flags(parse_expression(where, key)))
    population = Population(table.frame, subjects.frame, members, trial)
    table.use(population.merged)
    table.take_labels(subjects)
    table.origins |= dict.fromkeys(population.from_subjects, _SUBJECTS)
    return partial(_keep_listed_subjects, table, population)


def _keep_listed_subjects(table: SourceTable, population: Population, where: str | None) -> None:
    if where is None:
        _keep(table, population, *population.rows(table.frame, np.ones(population.own_rows, dtype=bool), ()))
        return
    condition = parse_expression(where, _WHERE)
    kept = table.meets(condition, population.own_rows)
    _keep(table, population, *population.rows(table.frame, kept, condition.columns))


def _keep_own_subjects(table: SourceTable, trial: Trial, where: str | None) -> None:
    if where is None:
        return
    condition = parse_expression(where, _WHERE)
    kept = table.meets(condition)
    if population := population_in(table.frame, kept, condition, table.value_labels, trial):
        _keep(table, population, *population.rows(population.merged, kept, condition.columns))
    else:
        table.use(table.frame[kept].reset_index(drop=True))


def _keep(table: SourceTable, population: Population, rows: pd.DataFrame, events: list[Event]) -> None:
    table.use(rows)
    table.events += events
    table.left_out = population.left_out
