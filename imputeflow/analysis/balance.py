"""How alike the propensity weights make the exposed and the unexposed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from imputeflow.errors import name_some
from imputeflow.events import Event
from imputeflow.results import JsonObject, Number
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.term_parts import Part

LARGEST_DIFFERENCE = 0.1
_MOST_OPEN = 20
BALANCE_HEADINGS = ("Confounder", "Before weighting", "After weighting", "Worst set, after")
BALANCE_NOTE = (
    "Standardised mean differences, exposed less unexposed, averaged over the sets. The worst is the largest in "
    "any set, without its sign."
)


class TermBalance(JsonObject):
    """Standardised mean differences, exposed less unexposed. `worst` is the largest |after| in any set."""

    before: Number
    after: Number
    worst: Number
    parts: tuple[Part, ...] = ()

    @property
    def level_parts(self) -> list[Part]:
        """A level's share is compared between the exposures, and not with that of another level."""
        return [replace(part, reference=None) for part in self.parts]


class Exposure(JsonObject):
    """One level of the exposure. The sizes are means over the sets, and the scores their extremes."""

    n: float
    effective_n: float
    min_score: float
    max_score: float
    # The exposure's, where it is a plain column.
    column: str | None = None


@dataclass(frozen=True)
class SetBalance:
    """Of one set, or of all of them."""

    terms: Mapping[str, TermBalance]
    exposures: Mapping[str, Exposure]

    @classmethod
    def over(cls, sets: Sequence["SetBalance"]) -> "SetBalance":
        """A term that some sets lack, such as a rare level, is judged in the others."""
        terms, exposures = {}, {}
        for name in dict.fromkeys(name for each in sets for name in each.terms):
            found = [each.terms[name] for each in sets if name in each.terms]
            figures = np.array([(one.before, one.after) for one in found], dtype=float)
            before, after = figures.mean(axis=0)
            worst = np.abs(figures[:, 1]).max()
            terms[name] = TermBalance(before=before, after=after, worst=worst, parts=found[0].parts)
        for level in sets[0].exposures:
            own = [each.exposures[level] for each in sets]
            exposures[level] = Exposure(
                n=float(np.mean([one.n for one in own])),
                effective_n=float(np.mean([one.effective_n for one in own])),
                min_score=min(one.min_score for one in own),
                max_score=max(one.max_score for one in own),
                column=own[0].column,
            )
        return cls(terms, exposures)

    def terms_frame(self) -> pd.DataFrame:
        rows = {name: each.model_dump(exclude={"parts"}) for name, each in self.terms.items()}
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("term")

    def exposures_frame(self) -> pd.DataFrame:
        rows = {level: each.model_dump(exclude={"column"}) for level, each in self.exposures.items()}
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("level")

    def to_tables(self, name: str) -> Iterator[ResultTable]:
        differences = (
            ResultColumn(heading, [getattr(each, figure) for each in self.terms.values()], "{fixed}")
            for heading, figure in zip(BALANCE_HEADINGS[1:], ("before", "after", "worst"), strict=True)
        )
        columns = [ResultColumn(BALANCE_HEADINGS[0], list(self.terms)), *differences]
        yield ResultTable("Balance", columns, [BALANCE_NOTE], name, folded=len(self.terms) > _MOST_OPEN)
        exposures = self.exposures.values()
        columns = [
            ResultColumn("Exposure", list(self.exposures)),
            ResultColumn("n", [round(each.n) for each in exposures], "{number}"),
            ResultColumn("Effective n", [round(each.effective_n) for each in exposures], "{number}"),
            ResultColumn(
                "Range of scores",
                [(each.min_score, each.max_score) for each in exposures],
                "{rough} to {rough}",
            ),
        ]
        yield ResultTable("Propensity scores", columns, subtitle=name, in_terminal=False)

    def events(self) -> Iterator[Event]:
        unbalanced = [each for each in self.terms.values() if abs(each.after or 0) > LARGEST_DIFFERENCE]
        if names := dict.fromkeys(":".join(part.name for part in each.parts) for each in unbalanced):
            message = (
                f"After weighting, the groups still differ in {name_some(names)} by over {LARGEST_DIFFERENCE} SD. "
                "Add splines, as in ns(age, df=4), or interactions to the propensity formula."
            )
            yield Event("imbalance", None, message, needs_action=True)
