"""One set as a row for each subject, and the design of a regression on arm and covariates."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from imputeflow.errors import AnalysisError
from imputeflow.numerics.design import INTERCEPT
from imputeflow.trial.layout import Layout

LsMeans = Literal["counterfactual", "proportional", "equal"]


@dataclass(frozen=True, eq=False)
class Modifier:
    """A column that may change the arms' effects: each subject's level, counted from 0."""

    name: str
    codes: np.ndarray
    levels: int


@dataclass(frozen=True, eq=False)
class Subjects:
    """`y` has a column per visit after baseline, with NaN where a cell is missing or not `selected`.

    A categorical covariate holds codes. A subject who lacks a covariate has no outcomes.
    """

    layout: Layout
    y: np.ndarray
    selected: np.ndarray
    covariates: dict[str, np.ndarray]
    categorical: frozenset[str]
    modifier: Modifier | None = None

    def arms(self, rows: np.ndarray) -> np.ndarray:
        arm = self.layout.arm[rows]
        if not len(arm):
            raise AnalysisError(
                "A visit has no subject to analyse. `where` may choose subjects, but must keep every visit; "
                "leave a visit out with data.where."
            )
        if not np.bincount(arm, minlength=len(self.layout.arms)).all():
            raise AnalysisError(
                "An arm has no subject to analyse. Check `where`, or leave that arm out with data.where."
            )
        return arm

    def design(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """An intercept, an indicator for each arm but the reference, and the covariates, for these subjects.

        A modifier's indicators follow, and last their products with the arms'.
        """
        arm, arms = self.arms(rows), len(self.layout.arms)
        blocks = [np.ones((len(arm), 1)), np.eye(arms)[arm, 1:]]
        names = [INTERCEPT, *[self.layout.plan.arm] * (arms - 1)]
        for name, values in self.covariates.items():
            column = values[rows, None]
            blocks.append(column == np.unique(column)[1:] if name in self.categorical else column)
            names += [name] * blocks[-1].shape[1]
        if modifier := self.modifier:
            levels = modifier.codes[rows, None] == np.arange(1, modifier.levels)
            blocks += [levels, (blocks[1][:, :, None] * levels[:, None]).reshape(len(arm), -1)]
            names += [modifier.name] * levels.shape[1]
            names += [f"{self.layout.plan.arm}:{modifier.name}"] * blocks[-1].shape[1]
        return np.hstack(blocks), names

    def comparisons(
        self,
        x: np.ndarray,
        names: list[str],
        lsmeans: LsMeans = "counterfactual",
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """Weights for each arm less the reference, then for each arm's mean. With a modifier, for its products.

        The means are at the covariates' means: over subjects if `counterfactual`, and else over the `rows` that each
        subject has. Under `equal`, a factor's k levels weigh 1 / k each.
        """
        arms = len(self.layout.arms)
        if self.modifier:
            return np.eye(len(names))[-(arms - 1) * (self.modifier.levels - 1) :]
        means = np.tile(
            np.average(x, axis=0, weights=None if lsmeans == "counterfactual" else rows), (arms, 1)
        )
        if lsmeans == "equal":
            for name in self.categorical:
                means[:, np.array(names) == name] = 1 / (names.count(name) + 1)
        means[:, 1:arms] = np.eye(arms)[:, 1:]
        return np.vstack([means[1:] - means[0], means])


def while_on_treatment(y: np.ndarray) -> np.ndarray:
    """Each subject's mean over the visits that have a value, and the last of those values."""
    seen = ~np.isnan(y)
    last = y[np.arange(len(y)), y.shape[1] - 1 - np.argmax(seen[:, ::-1], axis=1)]
    return np.column_stack(
        [np.nansum(y, axis=1) / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan), last]
    )
