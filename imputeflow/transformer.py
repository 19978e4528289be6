"""`imputeflow.Imputer`: a scikit-learn transformer."""

import warnings
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from imputeflow.data.column_notes import without_listed_codes
from imputeflow.data.dataset import Column
from imputeflow.data.infer import describe_frame
from imputeflow.data.kinds import kind_of
from imputeflow.data.questions import require_answers
from imputeflow.data.words import BLANKS
from imputeflow.errors import DataError, PlanError, name_rows, name_some, require_columns
from imputeflow.imputation.coding import encode
from imputeflow.missingness.conditional_means import ConditionalMeans
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section

_MOST_ITERATIONS = 200


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each missing value with its conditional mean, given the rest of its row, as learnt by `fit`.

    It is a single imputation, for prediction. Standard errors from its output are too small: for inference, use
    `impute`. It keeps no training rows, and never reads the target.

    Parameters
    ----------
    seed
        It has no effect, since nothing is drawn.
    columns
        The plan's `data.columns`.
    imputation
        Two keys of the plan's `imputation` section: `exclude`, and `iterations`, the most that the fit may take.

    Examples
    --------
    >>> import pandas as pd
    >>> import imputeflow as imf
    >>> training = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "y": [2.0, 5, 6, 7, 10]})
    >>> imputer = imf.Imputer().set_output(transform="pandas").fit(training)
    >>> imputer.transform(pd.DataFrame({"x": [3.0], "y": [float("nan")]}))
         x    y
    0  3.0  6.0
    """

    def __init__(
        self,
        seed: int = 0,
        columns: Mapping[str, Mapping[str, Any]] | None = None,
        imputation: Mapping[str, Any] | None = None,
    ) -> None:
        self.seed = seed
        self.columns = columns
        self.imputation = imputation

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        frame = self._checked(X, reset=True)
        plan, most_iterations = self._plan()
        dataset = describe_frame(frame, plan.data.columns)
        require_columns(plan.imputation.exclude, dataset.columns, ("imputation", "exclude"))
        require_columns(plan.data.columns, frame.columns, ("data", "columns"))
        require_answers((dataset, plan))
        self.names_ = list(frame.columns)
        self.declared_ = plan.data.columns
        self.value_labels_ = {name: column.value_labels for name, column in dataset.columns.items()}
        typed = {name for name, column in plan.data.columns.items() if column.type or column.levels}
        typed.update(*map(_read_by_rules, dataset.columns.values()))
        self.features_ = {
            name: _Feature(column, dataset.frame[name], name in typed)
            for name, column in dataset.columns.items()
            if column.type != "text" and name not in plan.imputation.exclude and dataset.frame[name].count()
        }
        if not self.features_:
            raise DataError("No column holds numbers, dates or levels to learn from. Declare their types.")
        self.model_ = ConditionalMeans.fit(self._matrix(dataset.frame), most_iterations)
        return self

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        frame = self._checked(X, reset=False).set_axis(self.names_, axis=1)
        for name, declared in self.declared_.items():
            if declared.na_values:
                frame[name] = without_listed_codes(frame[name], declared)
        ends = np.cumsum([feature.width for feature in self.features_.values()])
        blocks = np.split(self.model_.completed(self._matrix(frame)), ends[:-1], axis=1)
        means = dict(zip(self.features_, blocks, strict=True))
        for name in self._order():
            frame[name] = self._filled(frame, self.features_[name], means[name])
        if not isinstance(X, pd.DataFrame):
            return frame.to_numpy(dtype=float)
        frame = frame.set_axis(X.index).set_axis(X.columns, axis=1)
        frame.attrs = {"imputeflow_single_fill": True}
        return frame

    def _checked(self, given: Any, reset: bool) -> pd.DataFrame:
        """A DataFrame may hold words and dates. All else must be an array of numbers."""
        is_frame = isinstance(given, pd.DataFrame)
        checks = (
            {"skip_check_array": True} if is_frame else {"dtype": float, "ensure_all_finite": "allow-nan"}
        )
        checked = validate_data(self, given, reset=reset, **checks)
        return pd.DataFrame(given if is_frame else checked).rename(columns=str).reset_index(drop=True)

    def _plan(self) -> tuple[Plan, int]:
        keys = dict(self.imputation or {})
        most_iterations = keys.pop("iterations", _MOST_ITERATIONS)
        if not isinstance(most_iterations, int | np.integer) or most_iterations < 1:
            raise PlanError("This must be a whole number above 0.", ("imputation", "iterations"))
        sections = {
            "data": {"path": "table", "columns": self.columns or {}},
            "imputation": {"exclude": keys.pop("exclude", ())},
        }
        if keys:
            warnings.warn(
                f"Imputer fills by conditional means, and does not use {name_some(keys)}. For draws by a method of "
                "your choice, call impute with learn_from.",
                stacklevel=3,
            )
        return parse_section(Plan, sections), int(most_iterations)

    def _matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack([feature.coded(frame[name]) for name, feature in self.features_.items()])

    def _order(self) -> list[str]:
        """Each column comes after those that its rules read."""
        read = {name: _read_by_rules(feature.column) for name, feature in self.features_.items()}
        try:
            return [name for name in TopologicalSorter(read).static_order() if name in read]
        except CycleError as error:
            key = ("data", "columns", error.args[1][0])
            raise PlanError("This column's rules lead back to itself. Remove that dependence.", key) from None

    def _filled(self, frame: pd.DataFrame, feature: "_Feature", means: np.ndarray) -> pd.Series:
        column, values = feature.column, frame[feature.column.name]
        is_missing = feature.is_missing(values)
        if not is_missing.any():
            return values

        def evaluated(rule: float | str | None) -> np.ndarray:
            value = (
                parse_expression(rule).evaluate(frame, self.value_labels_) if isinstance(rule, str) else rule
            )
            return np.broadcast_to(np.nan if value is None else value, len(frame))

        if column.derived:
            fills = pd.Series(evaluated(column.derived))
        else:
            fills = feature.decoded(means, evaluated(column.min), evaluated(column.max))
        if column.only_if:
            fills = fills.where(evaluated(column.only_if) == 1, column.otherwise)
        return feature.with_fills(values, is_missing, fills)


def _read_by_rules(column: Column) -> set[str]:
    rules = (column.derived, column.only_if, column.min, column.max)
    return {name for rule in rules if isinstance(rule, str) for name in parse_expression(rule).columns}


class _Feature:
    """One column as numbers: itself, a date's days, or an indicator for each level but the first."""

    def __init__(self, column: Column, values: pd.Series, is_declared: bool) -> None:
        self.column, self.dtype = column, values.dtype
        # Zeros and ones that no key or rule treats as levels get a probability, which predicts better.
        is_plain_number = kind_of(values) == "number" and not is_declared
        self.has_levels = column.is_categorical and not (is_plain_number and column.type == "binary")
        self.width = max(len(column.levels) - 1, 1) if self.has_levels else 1
        coded = self.coded(values)
        self.lowest, self.highest = np.nanmin(coded), np.nanmax(coded)

    def is_missing(self, values: pd.Series) -> np.ndarray:
        if not self.has_levels:
            return values.isna().to_numpy()
        blanks = [each for each in values.dropna().unique() if not str(each).strip(BLANKS)]
        return (values.isna() | values.isin(set(blanks) - set(self.column.levels))).to_numpy()

    def coded(self, values: pd.Series) -> np.ndarray:
        """A level that the training rows lacked says nothing about the rest of its row."""
        column = self.column
        if self.has_levels:
            positions = encode(values.where(values.isin(column.levels)), column)[:, None]
            return np.where(np.isnan(positions), np.nan, positions == np.arange(self.width) + 1)
        if values.count() and kind_of(values) != ("date" if column.type == "date" else "number"):
            raise DataError(
                f"Column '{column.name}' is not of the kind that the imputer was fitted to. Convert it."
            )
        numbers = encode(values, Column(column.name, "date" if column.type == "date" else "continuous"))
        if len(infinite := np.flatnonzero(np.isinf(numbers))):
            raise DataError(
                f"Column '{column.name}' is infinite in {name_rows(infinite)}. Correct those cells."
            )
        return numbers[:, None]

    def decoded(self, means: np.ndarray, low: np.ndarray, high: np.ndarray) -> pd.Series:
        """The likeliest level; or the mean, within the training rows' range and then the declared bounds."""
        if self.has_levels:
            chances = np.column_stack([1 - means.sum(axis=1), means])[:, : len(self.column.levels)]
            return pd.Series(self.column.levels).take(chances.argmax(axis=1)).reset_index(drop=True)
        numbers = np.fmin(np.fmax(means[:, 0].clip(self.lowest, self.highest), low), high)
        if self.column.type != "date":
            return pd.Series(numbers)
        moments = pd.Series(pd.to_datetime(np.rint(numbers * 86_400), unit="s", utc=True))
        return moments.dt.tz_convert(getattr(self.dtype, "tz", None))

    def with_fills(self, values: pd.Series, is_missing: np.ndarray, fills: pd.Series) -> pd.Series:
        """A lone row's empty cell may have any dtype, so the result does not depend on it."""
        if self.has_levels:
            cells = values.astype(object).mask(is_missing, fills.astype(object))
            is_known = cells.isin(self.column.levels).all()
            return cells.astype(self.dtype) if is_known else cells.infer_objects()
        if self.column.type == "date":
            return pd.to_datetime(values.astype(object).mask(is_missing, fills.astype(object)))
        return pd.Series(np.where(is_missing, fills.astype(float), self.coded(values)[:, 0]))
