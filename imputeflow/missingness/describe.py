"""Counts, patterns and tests of what is missing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import require_columns
from imputeflow.imputation.engine import Problem
from imputeflow.missingness.classical import determinant_ratio, kim_curry
from imputeflow.missingness.contrasts import contrast
from imputeflow.missingness.little import MOST_COLUMNS, little_on_columns, little_on_matrix
from imputeflow.missingness.matrix import standardise, width
from imputeflow.missingness.patterns import find_patterns, flux, monotone_order
from imputeflow.missingness.result import ByGroup, Group, McarTest, MissingColumn, Missingness, Pattern
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.data import label
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.schema import Plan

_MOST_PATTERNS = 100
_MOST_GROUPS = 20
_MOST_CONTRASTED_CELLS = 100_000_000


class Described(NamedTuple):
    """The table whose missing values are described, its columns if not all, and the column that groups its rows."""

    dataset: Dataset
    columns: Sequence[str] | None
    group: str | None


def described_table(dataset: Dataset, plan: Plan) -> Described:
    if own := plan.endpoint.described(dataset, plan.imputation.exclude):
        return own
    columns = Problem(dataset, plan.imputation.exclude).usable_columns
    return Described(dataset, columns, next(iter(plan.imputation.by), None))


@one_blas_thread()  # Or a run would not reproduce on a machine with more cores.
def describe_missingness(
    dataset: Dataset, columns: Sequence[str] | None = None, group: str | None = None
) -> Missingness:
    """Counts, patterns and tests for these columns, by default all but text.

    A cell that a skip pattern rules out is not counted as missing.
    """
    if columns is None:
        columns = [name for name, column in dataset.columns.items() if column.type != "text"]
    names = list(columns)
    require_columns([*names, *([] if group is None else [group])], dataset.columns)
    rows = len(dataset.frame)
    missing, skipped = find_gaps(dataset, names)
    patterns = find_patterns(missing)
    gaps = missing.sum(axis=0)
    influx, outflux = flux(patterns)
    tested = [
        name
        for name, count in zip(names, skipped, strict=True)
        if not count and dataset.columns[name].derived is None
    ]
    return Missingness(
        rows=rows,
        complete_rows=patterns.counts @ ~patterns.missing.any(axis=1),
        missing_cells=gaps.sum(),
        columns={
            str(name): MissingColumn(
                missing=gaps[j],
                fraction=gaps[j] / rows,
                not_applicable=skipped[j],
                influx=influx[j],
                outflux=outflux[j],
            )
            for j, name in enumerate(names)
        },
        pattern_count=len(patterns.counts),
        patterns=[
            Pattern(missing=[str(names[j]) for j in np.flatnonzero(pattern)], count=count)
            for pattern, count in zip(patterns.missing[:_MOST_PATTERNS], patterns.counts, strict=False)
        ],
        monotone=monotone_order(patterns) is not None,
        kim_curry=kim_curry(patterns),
        **_tests(dataset, names, tested, missing),
        **({} if group is None else {"by_group": _by_group(dataset, names, tested, missing, group)}),
    )


def find_gaps(dataset: Dataset, names: list[str]) -> tuple[np.ndarray, list[int]]:
    """Which cells are missing, and how many more in each column a skip pattern leaves empty."""
    missing = np.empty((len(dataset.frame), len(names)), dtype=bool, order="F")
    skipped = [0] * len(names)
    for j, name in enumerate(names):
        missing[:, j] = dataset.frame[name].isna()
        if (only_if := dataset.columns[name].only_if) is not None:
            condition = parse_expression(only_if, ("data", "columns", name, "only_if"))
            ruled_out = missing[:, j] & (condition.evaluate(dataset.frame, value_labels(dataset)) == 0)
            missing[:, j] &= ~ruled_out
            skipped[j] = int(ruled_out.sum())
    return missing, skipped


def _tests(dataset: Dataset, names: list[str], tested: list[str], missing: np.ndarray) -> dict[str, object]:
    gaps, size = missing.sum(axis=0), width(dataset, tested)
    targets = np.flatnonzero((gaps > 0) & (gaps < len(missing)))
    reason = f"There are more than {MOST_COLUMNS} columns, counting each level as one."
    if not len(targets):
        reason = "No column is partly observed."
    tests: dict[str, object] = dict.fromkeys(
        ("little", "frane", "determinant_ratio"), McarTest(reason=reason)
    )
    tests["predictors"] = {}
    if not len(targets) or (size > MOST_COLUMNS and size * max(missing.shape) > _MOST_CONTRASTED_CELLS):
        return tests
    table = standardise(dataset, tested)
    contrasts = contrast(table, missing[:, targets], [names[j] for j in targets])
    tests |= {"predictors": contrasts.predictors(), "frane": contrasts.frane(len(missing), gaps[targets])}
    if size <= MOST_COLUMNS:
        tests["little"] = little_on_matrix(table).to_record()
        tests["determinant_ratio"] = determinant_ratio(table.values)
    return tests


def _by_group(
    dataset: Dataset, names: list[str], tested: list[str], missing: np.ndarray, group: str
) -> ByGroup:
    codes, levels = pd.factorize(dataset.frame[group], sort=True, use_na_sentinel=False)
    if len(levels) > _MOST_GROUPS:
        return ByGroup(column=str(group), reason=f"There are more than {_MOST_GROUPS} groups.", groups={})
    groups = {}
    for code, level in enumerate(levels):
        rows = np.flatnonzero(codes == code)
        own = missing[rows]
        groups["(missing)" if pd.isna(level) else label(level)] = Group(
            rows=len(rows),
            complete_rows=(~own.any(axis=1)).sum(),
            missing=dict(zip(map(str, names), own.sum(axis=0).tolist(), strict=True)),
            little=little_on_columns(dataset, tested, rows).to_record(),
        )
    return ByGroup(column=str(group), groups=groups)
