"""Standardised means, risks, survival and slopes: predictions, averaged over the rows (Graubard and Korn 1999)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import logit

from imputeflow.analysis.predictors import Predictor
from imputeflow.analysis.settings import Consequences
from imputeflow.data.conditions import nearest_level
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, PlanError, require_columns, suggest
from imputeflow.numerics.design import Design
from imputeflow.numerics.table import Table
from imputeflow.plan.data import Level, label
from imputeflow.plan.formula import Factor
from imputeflow.plan.values import as_written, codes_of
from imputeflow.pooling.fit import Link, Term
from imputeflow.section import Key, Section, one_or_many
from imputeflow.term_parts import Part

_MOST_VALUES = 10
_STEP = 1e-5


Times = Annotated[
    tuple[Annotated[float, Field(gt=0, allow_inf_nan=False)], ...],
    BeforeValidator(one_or_many),
    Field(min_length=1),
]


class MarginScale(NamedTuple):
    """What a model's margins are called, and the scale on which they are pooled."""

    measure: str
    link: Link
    needs_times: bool = False


SCALES = {
    "identity": MarginScale("mean", "identity"),
    "logit": MarginScale("risk", "logit"),
    "log": MarginScale("rate", "log"),
}


class MarginPlan(Section):
    """Every row is given each level of `by` in turn, and the values under `at`. The first level is the reference."""

    by: str | None = None
    levels: tuple[Level, ...] | None = Field(default=None, min_length=1)
    at: dict[str, Level] = {}
    slope: str | None = None
    ratios: bool = False
    times: Times | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.by is None and (self.levels or self.ratios):
            raise ValueError("`levels` and `ratios` compare the values of `by`. Name that column.")
        if self.by in self.at:
            raise ValueError(f"'{self.by}' is under both `by` and `at`. Take it out of one.")
        if self.slope and self.ratios:
            raise ValueError("Slopes are compared by their differences. Remove `ratios`.")
        return self


@dataclass(frozen=True)
class Average:
    """`parts` are each row's share times its distance from the average."""

    value: float
    gradient: np.ndarray
    parts: np.ndarray


def consequences_of(plan: MarginPlan, factors: Sequence[Factor], dataset: Dataset, key: Key) -> Consequences:
    predictors = list(dict.fromkeys(name for each in factors for name in each.expression.columns))
    chosen: dict[str, list[str | None]] = {"by": [plan.by], "slope": [plan.slope], "at": list(plan.at)}
    for option, names in chosen.items():
        require_columns(filter(None, names), dataset.frame.columns, (*key, option))
    found = Consequences(
        dataset, predictors, [name for names in chosen.values() for name in names if name], key
    )
    for option, names in chosen.items():
        for name in (each for each in names if each and each not in found.reached):
            problem = f"'{name}' is not a predictor in the formula. {suggest(name, predictors)}"
            raise PlanError(problem, (*key, option))
    return found


class Margin:
    """m = sum p_i m_i. Row i's influence is p_i (m_i - m) + g'u_i, with g the average's gradient in the
    coefficients, and u_i the row's influence on those."""

    def __init__(
        self,
        name: str,
        plan: MarginPlan,
        factors: list[Factor],
        consequences: Consequences,
        observed: Table,
        scale: MarginScale,
        key: Key,
    ) -> None:
        self.name, self._plan, self._scale, self._key = name, plan, scale, key
        self._check_times()
        self._times: Sequence[float | None] = sorted(set(plan.times)) if plan.times else [None]
        self._observed, self._factors, self._consequences = observed, factors, consequences
        if any(each.expression.tested_for_missing for each in factors):
            raise PlanError(
                "A formula with missing() has no margins. Give the indicator its own column.", key
            )
        if plan.slope and not self._is_smooth(plan.slope):
            raise PlanError(f"The model has no slope in '{plan.slope}'. Put it under `by`.", (*key, "slope"))
        self._at = {column: self._value(column, given, "at") for column, given in plan.at.items()}
        self._levels = self._levels_of(plan.by) if plan.by else {"": None}

    def _check_times(self) -> None:
        if self._plan.times and not self._scale.needs_times:
            raise PlanError(
                "Only a Cox model's margins are read at times. Remove this key.", (*self._key, "times")
            )
        if self._scale.needs_times and not self._plan.times:
            raise PlanError(
                "This key is required: give the times at which to read survival, as in [12, 36].",
                (*self._key, "times"),
            )
        if self._scale.needs_times and self._plan.slope:
            raise PlanError(
                "Survival has no average slope here. Put the column under `by`, with `levels`.",
                (*self._key, "slope"),
            )

    def _is_by_level(self, column: str) -> bool:
        values = self._observed.dataset.frame[column]
        is_number = self._observed.values[column].dtype == float and values.dtype.name != "category"
        return not is_number or any(each.column == column and each.categorical for each in self._factors)

    def _is_truth(self, column: str) -> bool:
        return pd.api.types.is_bool_dtype(self._observed.dataset.frame[column].dropna().infer_objects())

    def _is_smooth(self, column: str) -> bool:
        moving = {n for n in self._consequences.columns if self._consequences.moves(column, n)}
        reading = [each for each in self._factors if not moving.isdisjoint(each.expression.columns)]
        has_steps = any(each.categorical or each.expression.is_condition(()) for each in reading)
        has_steps |= any(self._observed.dataset.frame[name].nunique() <= 2 for name in moving - {column})
        return not (has_steps or self._is_by_level(column) or self._is_truth(column))

    def _seen(self, column: str) -> dict[Any, Any]:
        """Each value in the analysed rows, by how it is written, in the formula's order of levels."""
        held = pd.Series(self._observed.values[column][self._observed.selected]).dropna().unique()
        seen = dict(zip(as_written(held).tolist() if held.dtype == float else held, held, strict=True))
        rank = {level: at for at, level in enumerate(self._observed.level_order(column))}
        in_order = sorted(seen) if held.dtype == float else sorted(seen, key=str)
        return {each: seen[each] for each in sorted(in_order, key=lambda each: rank.get(each, len(rank)))}

    def _value(self, column: str, given: Level, option: str) -> Any:
        labels, seen = self._observed.labels.get(column, {}), self._seen(column)
        code, *others = codes_of(given, labels)
        if not others and code in seen:
            return seen[code]
        if others or isinstance(code, str) or self._is_by_level(column) or self._is_truth(column):
            nearest = nearest_level(code, [*seen, *labels.values()])
            raise PlanError(
                f"This is not a level of '{column}' in the rows analysed.{nearest}", (*self._key, option)
            )
        return float(code)

    def _levels_of(self, column: str) -> dict[str, object]:
        levels, seen = self._plan.levels, self._seen(column)
        if levels is None and len(seen) > _MOST_VALUES and not self._is_by_level(column):
            raise PlanError(
                f"'{column}' has many values. List those to compare under `levels`.", (*self._key, "by")
            )
        references = [f.reference for f in self._factors if f.column == column and f.reference is not None]
        values = [self._value(column, each, "levels") for each in levels or [*references[:1], *seen]]
        written = {value: name for name, value in seen.items()}
        return {
            label(bool(each) if self._is_truth(column) else written.get(each, each)): each for each in values
        }

    @property
    def terms(self) -> list[Term]:
        plan, (first, *others) = self._plan, self._levels
        on = None if plan.slope or self._scale.link == "identity" else self._scale.link
        role: Literal["effect", "mean"] = "effect" if plan.slope or not others else "mean"
        what = "slope" if plan.slope else self._scale.measure

        def term(text: str, level: str, reference: str | None, **keys: Any) -> Term:
            parts = (Part(plan.by, plan.by, level, reference),) if plan.by else ()
            return Term(
                f"{self.name}: {text}" if plan.by else self.name, parts=parts, margin=self.name, **keys
            )

        terms = [term(each, each, None, role=role, pooled_on=on, measure=what) for each in self._levels]
        terms += [term(f"{each} - {first}", each, first, measure=f"{what} difference") for each in others]
        if plan.ratios:
            terms += [
                term(
                    f"{each} / {first}",
                    each,
                    first,
                    role="mean",
                    pooled_on="log_ratio",
                    measure=f"{what} ratio",
                )
                for each in others
            ]
        return [each if time is None else each.at_time(label(time)) for each in terms for time in self._times]

    def averages(
        self, predictor: Predictor, table: Table, design: Design, weights: np.ndarray | None
    ) -> list[Average]:
        """One for each term, on the scale on which it is pooled."""
        rows = pd.DataFrame(
            {name: table.values[name][design.rows] for name in self._consequences.columns}, index=design.rows
        )
        shares = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
        by_time = [list(self._averages_at(time, predictor, rows, shares)) for time in self._times]
        return [average for of_term in zip(*by_time, strict=True) for average in of_term]

    def _averages_at(
        self, time: float | None, predictor: Predictor, rows: pd.DataFrame, shares: np.ndarray
    ) -> Iterator[Average]:
        by = self._plan.by
        first, *others = each = [
            self._average(predictor, rows, self._at | ({by: value} if by else {}), shares, time)
            for value in self._levels.values()
        ]
        yield from (one if self._plan.slope else _linked(one, self._scale.link) for one in each)
        yield from (_difference(one, first) for one in others)
        if not self._plan.ratios:
            return
        if min(one.value for one in each) <= 0:
            raise AnalysisError(
                f"The margin '{self.name}' is not above 0, so it has no ratio. Remove `ratios`."
            )
        for one in others:
            yield _difference(_linked(one, "log"), _linked(first, "log"))

    def _average(
        self,
        predictor: Predictor,
        rows: pd.DataFrame,
        values: dict[str, Any],
        shares: np.ndarray,
        time: float | None,
    ) -> Average:
        if (column := self._plan.slope) is None:
            means, gradient_of = predictor.predicted(self._consequences.applied(rows, values), time)
            gradient = gradient_of(shares)
        else:
            # A step that is small beside both the value and the spread serves log(x) as well as a year.
            x = self._consequences.applied(rows, values)[column].to_numpy()
            spread = np.nanstd(self._observed.values[column]) or 1.0
            step = _STEP * np.where(x == 0, spread, np.minimum(np.abs(x), spread)).clip(min=1e-6 * spread)
            high, low = (
                predictor.predicted(
                    self._consequences.applied(rows, values | {column: x + sign * step}), time
                )
                for sign in (1, -1)
            )
            means = (high.means - low.means) / (2 * step)
            gradient = high.gradient_of(shares / (2 * step)) - low.gradient_of(shares / (2 * step))
        return Average(shares @ means, gradient, shares * (means - shares @ means))


def _difference(one: Average, other: Average) -> Average:
    return Average(one.value - other.value, one.gradient - other.gradient, one.parts - other.parts)


def _linked(average: Average, link: Link) -> Average:
    mean = average.value
    if link == "identity":
        return average
    value, slope = (np.log(mean), 1 / mean) if link == "log" else (logit(mean), 1 / (mean * (1 - mean)))
    return Average(value, average.gradient * slope, average.parts * slope)
