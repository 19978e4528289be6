"""`ampute`: deletes known values by a chosen mechanism."""

from collections.abc import Mapping, Sequence
from typing import Literal, Never

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import brentq
from scipy.special import expit

from imputeflow.data.dataset import Dataset
from imputeflow.data.infer import describe_frame
from imputeflow.errors import DataError, PlanError, require_columns, require_seed
from imputeflow.missingness.matrix import standardise
from imputeflow.plan.data import Names
from imputeflow.section import Section, parse_section

_MOST_STRATA = 5
_ROWS_PER_STRATUM = 20


class Deletion(Section):
    mechanism: Literal["mcar", "mar", "mnar"] = "mcar"
    share: float = Field(default=0.3, gt=0, lt=1)
    columns: Names = ()
    by: Names = ()
    strength: float = Field(default=1.0, ge=-20, le=20)


def ampute(
    table: pd.DataFrame,
    mechanism: Literal["mcar", "mar", "mnar"] = "mcar",
    *,
    share: float = 0.3,
    columns: str | Sequence[str] = (),
    by: str | Sequence[str] = (),
    strength: float = 1.0,
    seed: int | None = None,
    **unknown: Never,
) -> pd.DataFrame:
    """Return a copy of the table with some values deleted, by a known mechanism.

    Parameters
    ----------
    table
        The table to delete from, which is left unchanged.
    mechanism
        What the chance of deletion depends on: nothing ("mcar"), the sum of the standardised columns in `by`
        ("mar"), or the value itself ("mnar").
    share
        The average chance that a value is deleted.
    columns
        The columns that lose values. By default, all that are not in `by`.
    by
        Under "mar", it defaults to the complete columns that are not in `columns`, or to the first column if
        neither is given.
    strength
        The rise in the log odds of deletion for each SD of what they depend on.
    seed
        The same seed deletes the same values.

    Examples
    --------
    >>> import imputeflow as imf
    >>> table = imf.read_table("configs/data/pbc.csv")[["bili", "albumin"]]
    >>> incomplete = imf.ampute(table, "mar", columns="albumin", by="bili", share=0.3, seed=1)
    >>> incomplete.isna().mean().round(1).to_dict()
    {'bili': 0.0, 'albumin': 0.3}
    """
    dataset = describe_frame(table)
    plan = parse_section(
        Deletion,
        {"mechanism": mechanism, "share": share, "columns": columns, "by": by, "strength": strength}
        | unknown,
    )
    require_seed(seed)
    rng = np.random.default_rng(seed)
    return without(
        table, {name: rng.random(len(table)) < p for name, p in deletion_chances(dataset, plan).items()}
    )


def without(frame: pd.DataFrame, deleted: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Whole numbers become floats, and booleans nullable, so that they can hold a gap."""
    frame = frame.copy(deep=False)
    for name, rows in deleted.items():
        values = frame[name]
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iub":
            values = values.astype("boolean" if values.dtype.kind == "b" else float)
        frame[name] = values.mask(rows)
    return frame


def deletion_chances(dataset: Dataset, plan: Deletion) -> dict[str, np.ndarray]:
    """For each column that loses values, each row's chance."""
    columns, by = _roles(dataset, plan)
    if plan.mechanism == "mcar":
        return {name: np.full(len(dataset.frame), plan.share) for name in columns}
    if plan.mechanism == "mar":
        return dict.fromkeys(columns, _chances(dataset, by, plan))
    return {name: _chances(dataset, [name], plan) for name in columns}


def _roles(dataset: Dataset, plan: Deletion) -> tuple[list[str], list[str]]:
    require_columns(plan.columns, dataset.columns, ("columns",))
    require_columns(plan.by, dataset.columns, ("by",))
    usable = [name for name, column in dataset.columns.items() if column.type != "text"]
    by = list(plan.by)
    if by and plan.mechanism != "mar":
        raise PlanError(
            "Only the mar mechanism depends on other columns. Remove this, or choose mar.", ("by",)
        )
    if plan.mechanism == "mar":
        complete = [name for name in usable if name not in plan.columns and not dataset.frame[name].hasnans]
        by = by or (complete if plan.columns else complete[:1])
        if not by or not set(by) <= set(complete):
            raise PlanError("mar needs a complete column, not text, that loses no values. Name one.", ("by",))
    columns = list(plan.columns) or [name for name in usable if name not in by]
    if not columns:
        raise PlanError("No column is left to lose values. Name one.", ("columns",))
    return columns, by


def _chances(dataset: Dataset, drivers: Sequence[str], plan: Deletion) -> np.ndarray:
    score = np.nan_to_num(standardise(dataset, drivers).values).sum(axis=1)
    if not score.std() > 1e-8:
        raise DataError(
            f"Deletion cannot depend on {', '.join(map(str, drivers))}, which is text or does not vary."
        )
    log_odds = plan.strength * score / score.std()
    reach = np.abs(log_odds).max() + 50
    return np.asarray(
        expit(log_odds + brentq(lambda a: expit(a + log_odds).mean() - plan.share, -reach, reach))
    )


def pattern_strata(dataset: Dataset, missing: np.ndarray, always_observed: Sequence[str]) -> np.ndarray:
    """Groups of rows that are about equally likely to have a gap, judged by the columns that never have one.

    A row that borrows the pattern of another in its group is missing at random, much as the table's own rows are.
    """
    values = standardise(dataset, always_observed).values
    count = min(_MOST_STRATA, len(missing) // _ROWS_PER_STRATUM)
    if not values.shape[1] or count < 2:
        return np.zeros(len(missing), dtype=int)
    gaps = missing.sum(axis=1)
    score = values @ np.linalg.solve(
        values.T @ values + np.eye(values.shape[1]), values.T @ (gaps - gaps.mean())
    )
    return np.searchsorted(np.quantile(score, np.arange(1, count) / count), score)
