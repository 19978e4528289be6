"""`fill`: one value for each gap, by the classical methods. A comparator, never a basis for inference."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from imputeflow.classical import buck, components
from imputeflow.classical.iteration import with_means
from imputeflow.classical.subjects import CARRIED_FORWARD
from imputeflow.data.dataset import Dataset
from imputeflow.data.infer import describe_frame
from imputeflow.data.questions import require_answers
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.errors import DataError, PlanError, require_columns, require_type, suggest
from imputeflow.imputation.coding import encode, with_fills
from imputeflow.plan.data import ColumnPlan, Names
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.section import Section, parse_section

_ON_A_MATRIX: dict[str, Callable[..., np.ndarray]] = {
    "mean": with_means,
    "buck": buck.buck,
    "kasap": buck.kasap,
    "federspiel": buck.federspiel,
    "chan_dunn": buck.chan_dunn,
    "buck_subset": buck.buck_subset,
    "buck_pairwise": buck.buck_pairwise,
    "em": buck.em,
    "dear": components.dear,
    "iterative_pc": components.iterative_pc,
    "svd": components.svd,
    "yates": buck.yates,
}
FILL_METHODS = (*_ON_A_MATRIX, "hot_deck", *CARRIED_FORWARD)


class _Arguments(Section):
    id: str | int | None = None
    columns: dict[str, ColumnPlan] = {}
    exclude: Names = ()
    seed: int | None = Field(default=None, ge=0)
    baseline: str | float | None = None
    iterate: bool = False
    nearest: bool = False
    predictors: int = Field(default=2, ge=1)
    rank: int | None = None


def fill(
    table: pd.DataFrame,
    method: str = "buck",
    *,
    id: str | None = None,
    columns: Mapping[str, Any] | None = None,
    exclude: str | Sequence[str] = (),
    trial: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Impute each missing value once. Standard errors from the result are too small, so `pool` refuses it.

    Parameters
    ----------
    table
        The incomplete table, which is left unchanged.
    method
        A classical method, such as "mean", "hot_deck", "buck", "em" or "locf".
    id, columns, exclude, trial
        As for `impute`.
    seed
        For "hot_deck".
    **options
        The method's own, such as `rank` for "svd".

    Returns
    -------
    DataFrame
        A completed copy. `attrs["imputeflow_single_fill"]` names the method, and `attrs["filled"][column]` has
        a 1 for each imputed row.

    Examples
    --------
    >>> import pandas as pd
    >>> import imputeflow as imf
    >>> table = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "y": [2, 4, None, 7, 11]})
    >>> imf.fill(table, "mean")["y"].tolist()
    [2.0, 4.0, 6.0, 7.0, 11.0]
    """
    require_type(str, "a name", method=method)
    if method not in FILL_METHODS:
        raise PlanError(
            f"There is no single imputation method '{method}'. {suggest(method, FILL_METHODS)}", ("method",)
        )
    keys = {
        "id": id,
        "columns": {} if columns is None else columns,
        "exclude": exclude,
        "seed": seed,
    }
    given = parse_section(_Arguments, keys | options)
    options = {name: getattr(given, name) for name in options}
    accepted = inspect.signature(_ON_A_MATRIX.get(method, with_means)).parameters
    for name in options:
        if name not in accepted and not (name == "baseline" and method in CARRIED_FORWARD):
            raise PlanError(f"The method '{method}' has no such option. Remove it.", (name,))
    dataset = describe_frame(table, given.columns, id)
    require_columns(given.exclude, dataset.columns, ("exclude",))
    imputation = ImputationPlan(exclude=given.exclude)
    plan = parse_section(Plan, {"data": {"path": "table"}, "trial": trial, "imputation": imputation})
    require_answers((dataset, plan))
    rng = np.random.default_rng(given.seed)
    source, fills = single_fills(dataset, method, given.exclude, plan.endpoint, rng, options)
    frame = completed(source, fills)
    masks = {str(name): _as_digits(source.frame[name].isna()) for name in fills}
    frame.attrs = {**table.attrs, "imputeflow_single_fill": method, "filled": masks}
    if method == "yates":
        frame.attrs["df_lost"] = {str(name): len(values) for name, values in fills.items()}
    return frame


def single_fills(
    dataset: Dataset,
    method: str,
    exclude: Sequence[str],
    endpoint: Endpoint,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Dataset, dict[str, np.ndarray]]:
    """The table, to which the endpoint may add rows, and each incomplete column's coded fills."""
    if subjects := endpoint.by_subject(dataset):
        if method in CARRIED_FORWARD:
            fills = subjects.carried_forward(method, **options)
        else:
            fills = single_fills(subjects.dataset, method, (), PLAIN_TABLE, rng, options)[1]
        return subjects.source, subjects.source_fills(fills)
    if method in CARRIED_FORWARD:
        raise PlanError(f"'{method}' needs to know the subjects and visits. Give `trial`.", ("trial",))
    codes = {
        name: encode(dataset.frame[name], column)
        for name, column in dataset.columns.items()
        if column.type != "text" and name not in exclude
    }
    gaps = {name: np.isnan(values) for name, values in codes.items() if np.isnan(values).any()}
    for name in (name for name, missing in gaps.items() if missing.all()):
        raise DataError(f"Column '{name}' has no observed value. List it under `exclude`.")
    if method == "hot_deck" or not gaps:
        return dataset, {name: rng.choice(codes[name][~rows], rows.sum()) for name, rows in gaps.items()}
    return dataset, _from_matrix(dataset, codes, lambda matrix: _ON_A_MATRIX[method](matrix, **options))


def completed(dataset: Dataset, fills: Mapping[str, np.ndarray]) -> pd.DataFrame:
    frame = dataset.frame.copy(deep=False)
    for name, values in fills.items():
        frame[name] = with_fills(
            frame[name], dataset.columns[name], np.flatnonzero(frame[name].isna()), values
        )
    return frame


def _from_matrix(
    dataset: Dataset, codes: dict[str, np.ndarray], method: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """Levels enter as indicators, and the level with the highest filled indicator is taken."""
    blocks, levels = {}, {}
    for name, values in codes.items():
        seen = np.unique(values[~np.isnan(values)])
        if dataset.columns[name].is_categorical or len(seen) == 1:
            levels[name] = seen
            blocks[name] = np.where(np.isnan(values)[:, None], np.nan, values[:, None] == seen[1:])
        else:
            blocks[name] = values[:, None]
    matrix = np.hstack(list(blocks.values()))
    ends = np.cumsum([block.shape[1] for block in blocks.values()])
    filled = np.split(method(matrix) if np.isnan(matrix).any() else matrix, ends[:-1], axis=1)
    fills = {}
    for name, block in zip(blocks, filled, strict=True):
        rows = block[np.isnan(codes[name])]
        if len(rows) and name in levels:
            fills[name] = levels[name][np.column_stack([1 - rows.sum(axis=1), rows]).argmax(axis=1)]
        elif len(rows):
            fills[name] = rows[:, 0]
    return fills


def _as_digits(mask: pd.Series) -> str:
    """pandas copies attrs at every step, which costs nothing for text."""
    return str((mask.to_numpy(dtype=np.uint8) + ord("0")).tobytes().decode())
