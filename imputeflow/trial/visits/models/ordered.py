"""What the analyses of ordered levels share: the outcome as numbers that rise with the levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import field_validator

from imputeflow.analysis.model import Request
from imputeflow.data.kinds import kind_of
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.events import Event
from imputeflow.numerics.table import Table
from imputeflow.plan.data import Level, label
from imputeflow.section import Key, Section, one_or_many
from imputeflow.trial.layout import Layout
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import TrialModel
from imputeflow.trial.visits.models.subjects import Subjects


class AtVisitsOptions(Section):
    visits: tuple[Level, ...] = ()

    _visits_listed = field_validator("visits", mode="before")(one_or_many)


class OrderedModel(TrialModel):
    """A number stands for itself, and a word for its place among the levels, from 1. A failure is worse than all."""

    takes_failures = True

    @classmethod
    def check_options(cls, options: Any, trial: TrialPlan, key: Key) -> None:
        if trial.has_failures:
            trial.direction.require("A failure's rank")

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        self.logged = ()
        self._words = self._words_in_order()
        self.name_terms(self.choose_visits(options.visits, ["last"]), None)
        self.needs_sets = self.reads_imputed_values()

    def _words_in_order(self) -> list[str]:
        """None, where the outcome is a number."""
        name = self.layout.columns[-1]
        values, column = self.dataset.frame[name], self.dataset.columns.get(name)
        key = ("data", "columns", name)
        if column and column.type == "ordinal":
            levels = list(column.levels)
        elif getattr(values.dtype, "ordered", False):
            levels = values.dtype.categories.tolist()
        elif kind_of(values) in ("number", "boolean"):
            return []
        elif column and column.type == "binary":
            levels = list(column.levels)
            self._question_the_alphabet(name, levels)
        else:
            raise PlanError("The levels have no order. Declare `type: ordinal` and its `levels`.", key)
        if any(isinstance(level, str) for level in levels):
            return levels
        if levels != sorted(levels):
            raise PlanError(
                "List the numbers in rising order, and say which end is better with trial.better.", key
            )
        return []

    def _question_the_alphabet(self, name: str, levels: list[str]) -> None:
        if levels == sorted(levels):
            message = (
                "Its two levels are in alphabetical order, so the effect may be inverted. Declare it with "
                "`type: ordinal` and its `levels`, from low to high."
            )
            self.notes = [*self.notes, Event("alphabetical_order", name, message, needs_action=True)]

    def clauses(self) -> list[str]:
        clauses = [f"over the levels {' < '.join(map(label, self._words))}"] if self._words else []
        if self.trial.is_while_on_treatment:
            clauses.append("at each subject's last visit on treatment")
        if self.trial.has_failures:
            clauses.append("ranking a composite event worst")
        return clauses

    def measured(self, values: Mapping[str, np.ndarray], layout: Layout) -> np.ndarray:
        y = super().measured(values, layout)
        if not self._words:
            return y.astype(float)
        places = pd.Index(self._words).get_indexer(y.ravel()).reshape(y.shape)
        if ((places < 0) & ~pd.isna(y)).any():
            raise AnalysisError("The visits differ in their levels. Declare the same for all.")
        return np.where(places < 0, np.nan, places + 1)

    def outcomes(self, table: Table, layout: Layout) -> np.ndarray:
        """Rounded in the twelfth decimal, so that a change's rounding error breaks no tie."""
        y = self.measured(table.values, layout).round(12)
        if self.trial.has_failures:
            return np.where(self.cells.intercurrent.failed, self.trial.direction.worst, y)
        return y

    def at_each_visit(self, subjects: Subjects) -> np.ndarray:
        """A row of outcomes for each visit that has terms."""
        return self.responses(subjects.y).T[-len(self.term_visits) :]
