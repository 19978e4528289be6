"""How a trial's outcomes were imputed, as far as its analyses and its summary need to know."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from imputeflow.events import Event
from imputeflow.results import JsonObject

if TYPE_CHECKING:
    from imputeflow.imputation.sets import ImputedSets

# These draw each visit apart, so the sets say nothing true of how a subject's visits go together.
DRAWN_APART = ("retrieved_dropout", "washout", "washout_all_arms", "baseline_plus_noise")


class Retrieval(JsonObject):
    """What stood for `retrieved_dropout` at one visit, and what had too few donors before it. Counts are by arm."""

    visit: str
    method: str
    failed: list[str]
    donors: dict[str, int]
    recipients: dict[str, int]


class Filling(JsonObject):
    """An engine's `model["trial"]`.

    `assumptions` are those other than MAR that are in force, and `counts` the imputed outcomes by assumption, arm and
    visit. Where `apart_by` names an assumption, only the `visits` have results, each on its own.
    """

    assumptions: list[str] = []
    counts: dict[str, dict[str, list[int]]] = {}
    apart_by: str | None = None
    visits: list[str] = []
    retrieved: list[Retrieval] = []
    predictors: list[str] = []
    # The assumption of a hypothetical event that names none.
    if_hypothetical: str = "mar"
    # The rows for missed visits, at the end of a long table.
    added_rows: int = 0
    # That of the outcome's scale. A responder's condition reads imputed values rounded to it.
    step: float | None = None
    # Whether the outcomes are levels of a latent outcome, on whose scale any shift is made.
    is_latent: bool = False

    @classmethod
    def of(cls, sets: "ImputedSets") -> "Filling":
        default = sets.model.get("options", {}).get("after_dropout", "mar")
        stored = sets.model.get("trial") or {"assumptions": sorted({default} - {"mar"})}
        return cls.model_validate(stored | {"step": sets.model.get("step")}).with_rows_of(sets.setup_events)

    @classmethod
    def foreseen(cls, assumptions: Iterable[str], visits: Sequence[str]) -> "Filling":
        """From the assumptions' names alone, with each one's defaults."""
        named = sorted(assumptions)
        apart_by = next((name for name in DRAWN_APART if name in named), None)
        shown = visits[-1:] if apart_by == "retrieved_dropout" else visits
        return cls(assumptions=named, apart_by=apart_by, visits=list(shown) if apart_by else [])

    def with_rows_of(self, events: Iterable[Event]) -> "Filling":
        added = sum(event.count for event in events if event.code == "visits_added")
        return self.model_copy(update={"added_rows": added})
