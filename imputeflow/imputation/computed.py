"""Columns that are functions of others, though the plan does not say so: totals, ratios, full sets of dummies, bands.

Such a column would predict its inputs exactly, and the chain would never leave its start. So it counts as derived.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Column, Dataset
from imputeflow.errors import name_some
from imputeflow.events import Event
from imputeflow.imputation.conditional.support import Support
from imputeflow.imputation.engine import Problem
from imputeflow.plan.expression import parse_expression

_MOST_ROWS = 2000
_MOST_COLUMNS = 300
_SPARE_ROWS = 20
# What rounding may leave unexplained, as a share of the variance.
_MOST_UNEXPLAINED = 0.01
_MOST_BANDS = 12
_ROWS_PER_BAND = 15


def with_computed_columns(problem: Problem, named: Collection[str]) -> tuple[Problem, list[Event]]:
    """The problem with such columns marked as derived, except those that have a rule or that the plan has `named`."""
    dataset = problem.dataset
    incomplete = [name for name in problem.usable_columns if dataset.frame[name].hasnans]
    found = functions_among(dataset, problem.usable_columns, named, incomplete)
    events = [
        Event(
            "computed_column",
            name,
            f"It is a function of {name_some(parse_expression(text).columns)} wherever they are all observed, so it "
            "was computed from them.",
        )
        for name, text in found.items()
    ]
    derived = {name: replace(dataset.columns[name], derived=text) for name, text in found.items()}
    return replace(problem, dataset=replace(dataset, columns=dataset.columns | derived)), events


def functions_among(
    dataset: Dataset, names: Sequence[str], inputs: Collection[str], wanted: Collection[str]
) -> dict[str, str]:
    """An expression for each column that is a function of others, where one of those involved is `wanted`.

    None of the `inputs` is taken for the function, and no column that has a rule.
    """
    rules = [parse_expression(each.derived) for each in dataset.columns.values() if each.derived]
    searched = [name for name in names if _can_be_searched(dataset.columns[name])][:_MOST_COLUMNS]
    values = {name: dataset.frame[name].to_numpy(float, na_value=np.nan) for name in searched}
    values = {
        name: each for name, each in values.items() if np.isfinite(each).any() and not np.isinf(each).any()
    }
    search = _Search(
        values, dataset.columns, {*inputs, *(name for rule in rules for name in rule.columns)}, wanted
    )
    found: dict[str, str] = {}
    if not wanted:
        return found
    with np.errstate(all="ignore"):
        for kind in (_sums, _products, _bands_and_logarithms):
            for name, text in kind(search):
                found[name] = text
                search.inputs.update(parse_expression(text).columns)
                del values[name]
    return found


@dataclass(frozen=True)
class _Search:
    values: dict[str, np.ndarray]
    columns: Mapping[str, Column]
    inputs: set[str]
    wanted: Collection[str]


def _can_be_searched(column: Column) -> bool:
    """Whether the column holds numbers, has no rule of its own, and can be named in an expression."""
    if column.derived or column.only_if or "`" in str(column.name):
        return False
    if column.is_categorical:
        return all(isinstance(level, int | float | np.number | np.bool_) for level in column.levels)
    return column.type != "date"


def _sums(search: _Search) -> Iterator[tuple[str, str]]:
    for name, constant, weights in _relations(search, False):
        yield (
            name,
            " + ".join([repr(constant), *(f"{weight!r} * `{each}`" for each, weight in weights.items())]),
        )


def _products(search: _Search) -> Iterator[tuple[str, str]]:
    for name, constant, powers in _relations(search, True):
        factors = (f"`{each}` ** {power!r}" for each, power in powers.items())
        yield name, " * ".join([repr(float(np.exp(constant))), *factors])


def _relations(search: _Search, on_logs: bool) -> Iterator[tuple[str, float, dict[str, float]]]:
    """Linear relations among the columns, or among the logarithms of the positive ones, that only rounding disturbs."""
    values, columns = search.values, search.columns
    names = [
        n for n, v in values.items() if not on_logs or (np.nanmin(v) > 0 and not columns[n].is_categorical)
    ]
    names, rows = _observed_together(names, values)
    x = np.column_stack([values[name][rows] for name in names]) if names else np.empty((0, 0))
    x = np.log(x) if on_logs else x
    live = [at for at in range(len(names)) if x[:, at].std() > 1e-9 * abs(x[0, at])]
    while len(live) > 1:
        members = _tightest(x, live)
        if not members:
            return
        lacks = np.column_stack([np.isnan(values[names[at]]) for at in members])
        target = _target(x[:, members], lacks, [names[at] not in search.inputs for at in members])
        if target is not None and any(names[at] in search.wanted for at in members):
            own, others = members[target], [at for at in members if at != members[target]]
            constant, weights = _coefficients(x[:, own], x[:, others])
            left = np.mean((x[:, own] - constant - x[:, others] @ weights) ** 2)
            errors = [_rounding_variance(values[names[at]][rows], on_logs) for at in (own, *others)]
            is_exact = left < 1e-18 * x[:, own].var()
            if is_exact or (
                not columns[names[own]].is_categorical and left < 3 * np.r_[1, weights**2] @ errors
            ):
                yield (
                    names[own],
                    constant,
                    {names[at]: float(w) for at, w in zip(others, weights, strict=True)},
                )
        live.remove(members[target or 0])


def _observed_together(names: list[str], values: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """The best-observed columns that enough rows have all of, and those rows."""
    is_known, chosen = np.array(True), list[str]()
    for name in sorted(names, key=lambda name: np.isnan(values[name]).sum()):
        both = is_known & ~np.isnan(values[name])
        if both.sum() >= 2 * len(chosen) + _SPARE_ROWS:
            is_known = both
            chosen.append(name)
    rows = np.flatnonzero(is_known)
    return [name for name in names if name in chosen], rows[:: len(rows) // _MOST_ROWS + 1]


def _tightest(x: np.ndarray, live: list[int]) -> list[int]:
    """The fewest columns that all but determine one of them, by backward elimination; none if there are none."""
    correlations = np.corrcoef(x[:, live], rowvar=False) + 1e-11 * np.eye(len(live))
    precision = np.linalg.inv(correlations)
    own = int(precision.diagonal().argmax())
    least = 1 / precision[own, own]
    if least > _MOST_UNEXPLAINED:
        return []
    members = list(range(len(live)))
    while True:
        at = members.index(own)
        left = 1 / (precision[at, at] - precision[at] ** 2 / precision.diagonal())
        left[at] = np.inf
        weakest = int(np.abs(left).argmin())
        if not abs(left[weakest]) < 2 * least + 1e-8:
            return [live[each] for each in members]
        rest = np.delete(np.arange(len(members)), weakest)
        members = [members[each] for each in rest]
        precision = np.linalg.inv(correlations[np.ix_(members, members)])


def _target(x: np.ndarray, lacks: np.ndarray, is_free: list[bool]) -> int | None:
    """Which column of a relation to compute from the others.

    The best is one that is missing wherever two others are; then a total of the others; then the commonest dummy.
    """
    normal = np.linalg.svd((x - x.mean(axis=0)) / x.std(axis=0), full_matrices=False)[2][-1]

    def cost(at: int) -> tuple[object, ...]:
        is_total = (np.delete(normal, at) * normal[at] < 0).all()
        is_dummy = set(np.unique(x[:, at])) == {0, 1}
        leaves_two = ((lacks.sum(axis=1) > 1) & ~lacks[:, at]).any()
        return leaves_two, not is_total, not lacks[:, at].any(), -x[:, at].mean() * is_dummy, -at

    return min((at for at, free in enumerate(is_free) if free), key=cost, default=None)


def _coefficients(y: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The constant and the slopes by least squares, rounded to a whole number and to halves if that fits as well."""
    weights = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean())[0]
    halves = np.rint(2 * weights) / 2
    if (y - x @ halves).var() <= 1.2 * (y - x @ weights).var() + 1e-20 * y.var():
        weights = halves
    constant = float((y - x @ weights).mean())
    is_whole = abs(constant - round(constant)) < (y - x @ weights).std() / 2 + 1e-9
    return float(round(constant)) if is_whole else constant, weights


def _rounding_variance(seen: np.ndarray, on_logs: bool) -> float:
    """The variance that rounding adds: a twelfth of the squared resolution, with seven significant digits at most."""
    units, per_one = Support(seen).step or (0.0, 1.0)
    errors = np.maximum(units / per_one, 1e-6 * np.abs(seen)) ** 2 / 12
    return float(np.mean(errors / seen**2 if on_logs else errors))


def _bands_and_logarithms(search: _Search) -> Iterator[tuple[str, str]]:
    """Functions of one column, such as an indicator of obesity beside the BMI."""
    values, columns, names = search.values, search.columns, list(search.values)
    if len(names) < 2:
        return
    some = np.column_stack([values[name][:: len(values[name]) // _MOST_ROWS + 1] for name in names])
    x = np.nan_to_num((some - np.nanmean(some, axis=0)) / np.nanstd(some, axis=0))
    sizes = np.sqrt(np.vecdot(x.T, x.T))
    is_related = np.abs(x.T @ x) > 0.25 * np.outer(sizes, sizes)
    # Bands have few values, and only a positive column has a logarithm.
    is_banded = np.array([pd.Series(values[name]).nunique() <= _MOST_BANDS for name in names])
    is_positive = np.array([np.nanmin(values[name]) > 0 for name in names])
    for one, other in np.argwhere(is_related & (is_banded[:, None] | is_positive)):
        name, source = names[one], names[other]
        if (
            one == other
            or name in search.inputs
            or not {name, source} <= values.keys()
            or columns[source].is_categorical
        ):
            continue
        if source not in search.wanted or not _may_be_a_function(some[:, one], some[:, other]):
            continue
        is_known = ~np.isnan(values[name] + values[source])
        if is_known.sum() >= 2 * _SPARE_ROWS:
            y, given = values[name][is_known], values[source][is_known]
            order = given.argsort()[:: len(given) // (50 * _MOST_ROWS) + 1]
            if text := _as_function(y[order], given[order], source):
                yield name, text


def _may_be_a_function(y: np.ndarray, x: np.ndarray) -> bool:
    """Judged on some of the rows, since sorting them all for each pair of columns would take long."""
    is_known = ~np.isnan(y + x)
    y, x = y[is_known], x[is_known]
    if len(np.unique(y)) <= _MOST_BANDS:
        return True
    return bool(x.min() > 0 and abs(np.corrcoef(y, np.log(x))[0, 1]) > 0.99)


def _as_function(y: np.ndarray, x: np.ndarray, source: str) -> str | None:
    """An expression for y, if it is a set of bands or a logarithm of x.

    x is in rising order. A band starts at the first value of x that lies in it.
    """
    starts = np.flatnonzero(np.diff(y)) + 1
    if 0 < len(starts) < min(_MOST_BANDS, len(y) / _ROWS_PER_BAND):
        if (x[starts] == x[starts - 1]).any() or len(np.unique(x)) < 2 * (len(starts) + 1):
            return None
        text = repr(float(y[-1]))
        for start in starts[::-1]:
            text = f"ifelse(`{source}` < {float(x[start])!r}, {float(y[start - 1])!r}, {text})"
        return text
    if x[0] > 0 and x[-1] > 2 * x[0] and abs(np.corrcoef(y, np.log(x))[0, 1]) > 1 - 1e-4:
        constant, (weight,) = _coefficients(y, np.log(x)[:, None])
        return f"{constant!r} + {float(weight)!r} * log(`{source}`)"
    return None
