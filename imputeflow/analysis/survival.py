"""What the models of Surv(time, event) share: their times, their competing causes, and how far they reach."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from imputeflow.analysis.model import Request
from imputeflow.analysis.regression import FormulaModel
from imputeflow.errors import AnalysisError, DataError, name_rows, require_columns
from imputeflow.numerics.design import Design
from imputeflow.numerics.table import Table
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.section import one_or_many
from imputeflow.wording import listed

Conditions = Annotated[tuple[str, ...], BeforeValidator(one_or_many)]


def tied(time: np.ndarray) -> np.ndarray:
    """Times that differ by rounding error alone, as 0.1 + 0.2 and 0.3 do, become one, as in R's coxph."""
    distinct, places = np.unique(time, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > np.sqrt(np.finfo(float).eps) * distinct.mean()
    return distinct[is_new][np.cumsum(is_new) - 1][places]


class SurvivalModel(FormulaModel):
    # Those at which it reads a survival or an incidence, rising.
    times: Sequence[float] = ()

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        key = (*request.key, "competing")
        conditions = [parse_formula_expression(text, key) for text in getattr(options, "competing", ())]
        for condition in conditions:
            require_columns(condition.columns or [condition.text], request.dataset.frame.columns, key)
        self.competing = [self.factor_of(condition) for condition in conditions]
        self.others += self.competing

    @property
    def competing_text(self) -> str:
        return f"competing: {listed([cause.name for cause in self.competing])}"

    def outcome(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        time = self.numbers(design, self.response[0])
        if (time < 0).any():
            raise DataError(
                f"The time '{self.response[0].name}' is negative in {name_rows(design.rows[time < 0])}. "
                "Correct those rows."
            )
        return time, self.indicator(design, self.response[1])

    def failures(self, design: Design) -> np.ndarray:
        """1 where a row's time ends in an event of any cause."""
        causes = np.sum(
            [self.indicator(design, cause) for cause in (self.response[1], *self.competing)], axis=0
        )
        if (causes > 1).any():
            raise DataError(
                f"Two causes hold in {name_rows(design.rows[causes > 1])}. Under `competing`, give conditions that "
                f"exclude each other and the event '{self.response[1].name}'."
            )
        return np.asarray(causes)

    def design(self, table: Table) -> Design:
        design = super().design(table)
        if self.competing:
            self.failures(design)
        return design

    def require_follow_up(self, time: np.ndarray, failed: np.ndarray, groups: np.ndarray, what: str) -> None:
        """Past a group's last time its curve is known only if it has fallen to 0."""
        ends = np.zeros(groups.max() + 1)
        np.maximum.at(ends, groups, time)
        is_left = (time == ends[groups]) & (failed == 0)
        if self.times and (time[is_left] < self.times[-1] * (1 - 1e-12)).any():
            raise AnalysisError(
                f"The follow-up of {what} ends before {self.times[-1]:g}. Give earlier `times`, in the unit of "
                f"'{self.response[0].name}'."
            )

    def check(self, observed: Table) -> Sequence[str] | None:
        known = Design(self.weighed(observed), {}, [*self.response, *self.competing])
        if len(known.rows):
            failed = self.failures(known)
            is_whole = not any(pd.isna(observed.evaluate(each.expression)).any() for each in self.response)
            if is_whole and not observed.undecided:
                everyone = np.zeros(len(failed), np.intp)
                self.require_follow_up(self.outcome(known)[0], failed, everyone, "the rows analysed")
        return super().check(observed)
