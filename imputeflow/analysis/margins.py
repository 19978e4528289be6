"""Standardised means, risks and slopes: a fit's predictions, averaged over its own rows (Graubard and Korn 1999)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.special import logit

from imputeflow.analysis.settings import Consequences
from imputeflow.data.conditions import nearest_level
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, PlanError, require_columns, suggest
from imputeflow.numerics.design import Design
from imputeflow.numerics.table import Table
from imputeflow.plan.data import Level, label
from imputeflow.plan.formula import Factor
from imputeflow.plan.values import as_written, codes_of
from imputeflow.pooling.fit import Fit, Link, Term
from imputeflow.section import Key, Section

_MOST_VALUES = 10
_STEP = 1e-5


class MarginPlan(Section):
    """Every row is given each level of `by` in turn, and the values under `at`. The first level is the reference."""

    by: str | None = None
    levels: tuple[Level, ...] | None = Field(default=None, min_length=1)
    at: dict[str, Level] = {}
    slope: str | None = None
    ratios: bool = False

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
class _Average:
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
        link: Link,
        key: Key,
    ) -> None:
        self.name, self._plan, self._link, self._key = name, plan, link, key
        self._observed, self._factors, self._consequences = observed, factors, consequences
        if any(each.expression.tested_for_missing for each in factors):
            raise PlanError(
                "A formula with missing() has no margins. Give the indicator its own column.", key
            )
        if plan.slope and not self._is_smooth(plan.slope):
            raise PlanError(f"The model has no slope in '{plan.slope}'. Put it under `by`.", (*key, "slope"))
        self._at = {column: self._value(column, given, "at") for column, given in plan.at.items()}
        self._levels = self._levels_of(plan.by) if plan.by else {"": None}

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
        first, *others = self._levels
        on = None if self._plan.slope or self._link == "identity" else self._link
        role: Literal["effect", "mean"] = "effect" if self._plan.slope or not others else "mean"
        what = "slope" if self._plan.slope else {"logit": "risk", "log": "rate"}.get(str(self._link), "mean")
        return [
            *(
                Term(f"{self.name}: {each}" if self._plan.by else self.name, role, pooled_on=on, measure=what)
                for each in self._levels
            ),
            *(Term(f"{self.name}: {each} - {first}", measure=f"{what} difference") for each in others),
            *(
                Term(f"{self.name}: {each} / {first}", "mean", pooled_on="log_ratio", measure=f"{what} ratio")
                for each in others * self._plan.ratios
            ),
        ]

    def averages(
        self, fit: Fit, table: Table, design: Design, weights: np.ndarray | None
    ) -> Iterator[_Average]:
        """One for each term, on the scale on which it is pooled."""
        rows = pd.DataFrame(
            {name: table.values[name][design.rows] for name in self._consequences.columns}, index=design.rows
        )
        shares = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
        by = self._plan.by
        first, *others = each = [
            self._average(fit, rows, self._at | ({by: value} if by else {}), shares)
            for value in self._levels.values()
        ]
        yield from (one if self._plan.slope else _linked(one, self._link) for one in each)
        yield from (_difference(one, first) for one in others)
        if self._plan.ratios and min(one.value for one in each) <= 0:
            raise AnalysisError(
                f"The margin '{self.name}' is not above 0, so it has no ratio. Remove `ratios`."
            )
        for one in others * self._plan.ratios:
            yield _difference(_linked(one, "log"), _linked(first, "log"))

    def _average(self, fit: Fit, rows: pd.DataFrame, values: dict[str, Any], shares: np.ndarray) -> _Average:
        if (column := self._plan.slope) is None:
            means, gradients = fit.predicted(self._consequences.applied(rows, values))
        else:
            # A step that is small beside both the value and the spread serves log(x) as well as a year.
            x = self._consequences.applied(rows, values)[column].to_numpy()
            spread = np.nanstd(self._observed.values[column]) or 1.0
            step = _STEP * np.where(x == 0, spread, np.minimum(np.abs(x), spread)).clip(min=1e-6 * spread)
            (high, up), (low, down) = (
                fit.predicted(self._consequences.applied(rows, values | {column: x + sign * step}))
                for sign in (1, -1)
            )
            means, gradients = (high - low) / (2 * step), (up - down) / (2 * step[:, None])
        return _Average(shares @ means, shares @ gradients, shares * (means - shares @ means))


def _difference(one: _Average, other: _Average) -> _Average:
    return _Average(one.value - other.value, one.gradient - other.gradient, one.parts - other.parts)


def _linked(average: _Average, link: Link) -> _Average:
    mean = average.value
    if link == "identity":
        return average
    value, slope = (np.log(mean), 1 / mean) if link == "log" else (logit(mean), 1 / (mean * (1 - mean)))
    return _Average(value, average.gradient * slope, average.parts * slope)


def with_margins(
    fit: Fit,
    margins: Mapping[str, Margin],
    table: Table,
    design: Design,
    weights: np.ndarray | None,
    covariance_with: Callable[[np.ndarray], np.ndarray],
) -> Fit:
    """`covariance_with` takes the rows' parts, and gives the joint covariance of the coefficients and their sums."""
    terms = [term for margin in margins.values() for term in margin.terms]
    averages = [each for margin in margins.values() for each in margin.averages(fit, table, design, weights)]
    if len({*fit.terms, *(term.label for term in terms)}) < len(fit.terms) + len(terms):
        raise AnalysisError("A margin has the name of another term. Give it another.")
    count = len(fit.terms)
    matrix, joint = (
        np.eye(count + len(terms)),
        covariance_with(np.column_stack([each.parts for each in averages])),
    )
    matrix[count:, :count], joint[:count, :count] = [each.gradient for each in averages], fit.covariance
    return replace(
        fit,
        terms=(*fit.terms, *(term.label for term in terms)),
        estimates=np.append(fit.estimates, [each.value for each in averages]),
        covariance=matrix @ joint @ matrix.T,
        df=np.append(fit.df, np.full(len(terms), fit.df.min())),
        nuisance=(*fit.nuisance, *(term.label for term in terms if term.role != "effect")),
        known_terms={**fit.known_terms, **{term.label: term for term in terms}},
    )
