"""The m completed sets, held as one table and each set's filled cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.events import Event, merge_events
from imputeflow.imputation.assumptions import Assumptions
from imputeflow.imputation.coding import with_fills
from imputeflow.imputation.engine import Draw, Engine
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.shown import renderer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ATTRIBUTE = "imputeflow.assumptions"


@dataclass(frozen=True, eq=False, repr=False)
class ImputedSets(Sequence[pd.DataFrame]):
    """`sets[i]` builds completed set i as a new DataFrame. `draws` may be read lazily from disk."""

    dataset: Dataset
    cells: dict[str, np.ndarray]
    draws: Sequence[Draw]
    seed: int
    model: dict[str, Any] = field(default_factory=dict)
    setup_events: Sequence[Event] = ()
    endpoint: Endpoint = PLAIN_TABLE
    engine: Engine | None = None
    # The analyses that they were drawn for.
    declared: Mapping[str, AnalysisPlan] = field(default_factory=dict)
    # What draws them again for another analysis, and the last such sets. A recorded run's sets have no keys.
    keys: ImputationPlan | None = None
    workers: int | None = None
    redrawn: dict[object, "ImputedSets"] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.draws)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> list[pd.DataFrame]: ...
    def __getitem__(self, index: int | slice) -> pd.DataFrame | list[pd.DataFrame]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        frame = self.completed(self.draws[index])
        # So that a list of these frames, or of changed copies, is still held against its analyses.
        frame.attrs = frame.attrs | ({_ATTRIBUTE: self._assumed_as_text} if self.assumptions else {})
        return frame

    def of_analysis(self, name: str) -> "ImputedSets":
        """The sets of a declared analysis: these, unless it needed a model of its own."""
        others = zip(self.model.get("separate", ()), self.separate, strict=True)
        return next((sets for model, sets in others if name in model["analyses"]), self)

    @property
    def separate(self) -> list["ImputedSets"]:
        """Those of each further model."""
        return [
            replace(self, draws=_SeparateDraws(self.draws, at), model=model, engine=None)
            for at, model in enumerate(self.model.get("separate", ()))
        ]

    @cached_property
    def assumptions(self) -> Assumptions | None:
        return Assumptions.model_validate(self.model["assumptions"]) if "assumptions" in self.model else None

    @cached_property
    def _assumed_as_text(self) -> str:
        return self.assumptions.model_dump_json(exclude_defaults=True) if self.assumptions else ""

    def __repr__(self) -> str:
        filled = sum(len(rows) for rows in self.cells.values())
        return (
            f"<{len(self)} imputed sets of {len(self.dataset.frame)} rows, {filled} imputed values in each>"
        )

    def _repr_html_(self) -> str:
        return renderer("sets_html")(self)

    def plot(
        self,
        kind: Literal["distributions", "fit", "traces", "random_effects"] = "distributions",
        columns: str | Sequence[str] | None = None,
    ) -> "Figure":
        """One of the report's diagnostic figures.

        Parameters
        ----------
        kind
            "distributions" has imputed against observed values. "fit" has the residuals of each column's model, their
            quantiles, and the column against its strongest predictor. "traces" has the chains, and "random_effects"
            the traces and autocorrelations of the clusters' covariance.
        columns
            For "fit": those to show. By default, the six with the most missing values.
        """
        return renderer("sets_figure")(self, kind, columns)

    def completed(self, draw: Draw, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The table, or some of its columns, with one draw's fills in place."""
        source = self.dataset.frame
        frame = source.copy(deep=False) if columns is None else source[list(columns)]
        for name, rows in self.cells.items():
            if name in frame.columns:
                frame[name] = with_fills(source[name], self.dataset.columns[name], rows, draw.fills[name])
        return frame

    def fills(self, column: str) -> np.ndarray:
        """One column's coded fills: a row per set, a column per cell in `cells[column]`."""
        return np.array([draw.fills[column] for draw in self.draws])

    @cached_property
    def events(self) -> list[Event]:
        drawn = (event for draw in self.draws for event in draw.events)
        return merge_events([*self.dataset.events, *self.setup_events, *drawn])


@dataclass(frozen=True, eq=False)
class _SeparateDraws(Sequence[Draw]):
    draws: Sequence[Draw]
    number: int

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _SeparateDraws(self.draws[index], self.number)
        draw = self.draws[index]
        return Draw(draw.separate[self.number], draw.events, draw.traces)


def unimputed(dataset: Dataset, endpoint: Endpoint) -> ImputedSets:
    """No sets at all, for the analyses that read the observed table."""
    table, events = endpoint.prepared(dataset)
    return ImputedSets(table, {}, [], 0, setup_events=events, endpoint=endpoint)


def assumptions_in(frame: pd.DataFrame) -> Assumptions | None:
    text = frame.attrs.get(_ATTRIBUTE)
    return Assumptions.model_validate_json(text) if text else None
