"""An analysis's `counts` in results.json: whom it analysed, whom it left out, and where its outcomes came from."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from imputeflow.results import JsonObject, Number
from imputeflow.tables import ResultColumn, ResultTable

# The kinds of outcome that are not imputed under an assumption.
NOT_IMPUTED = ("observed", "assigned", "failure", "non_responder", "bracketed", "missing", "not_analysed")
OUTSIDE_THE_SET = "outside the analysis set"
LACKING_A_COVARIATE = "lacking a covariate"


class Baseline(JsonObject):
    n: int
    mean: Number
    sd: Number


class AnalysedArm(JsonObject):
    """The `population` is the `analysed` subjects and those `excluded`, who are counted by reason."""

    population: int
    analysed: int
    excluded: dict[str, int]
    # By kind or assumption, the analysed subjects' outcomes at each visit. A time or a count has one "visit".
    outcomes: dict[str, list[int]]
    baseline: Baseline | None = None
    events: int | None = None


class Analysed(JsonObject):
    """`visits` are those that it reads. Where `where` reads imputed values, these are the first set's counts."""

    visits: list[str]
    arms: dict[str, AnalysedArm]

    @property
    def totals(self) -> Counter[str]:
        """The outcomes of each kind."""
        totals = Counter[str]()
        for arm in self.arms.values():
            totals.update({kind: sum(counts) for kind, counts in arm.outcomes.items()})
        return totals

    @property
    def excluded(self) -> Counter[str]:
        return sum((Counter(arm.excluded) for arm in self.arms.values()), Counter())

    @property
    def sentence(self) -> str | None:
        """Where any subject was left out."""
        if not (excluded := self.excluded):
            return None
        population = sum(arm.population for arm in self.arms.values())
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in excluded.items())
        return f"Of the {population:,} subjects, {population - excluded.total():,} were analysed. Left out: {reasons}."

    def to_table(self, analysis: str) -> ResultTable:
        arms = self.arms.values()
        columns = [
            ResultColumn("Arm", list(self.arms)),
            ResultColumn("Population", [arm.population for arm in arms], "{number}"),
            ResultColumn("Analysed", [arm.analysed for arm in arms], "{number}", "key"),
            *(
                ResultColumn(f"Left out: {reason}", [arm.excluded.get(reason, 0) for arm in arms], "{number}")
                for reason in self.excluded
            ),
        ]
        return ResultTable("Subjects analysed", columns, subtitle=analysis, in_terminal=False)


def analysed_arm(
    members: np.ndarray,
    is_analysed: np.ndarray,
    reasons: Mapping[str, np.ndarray],
    kinds: np.ndarray,
    **more: object,
) -> AnalysedArm:
    """A subject who is left out counts under the first reason that applies."""
    first_reason = np.array(list(reasons))[np.argmax(list(reasons.values()), axis=0)]
    own = kinds[members & is_analysed]
    return AnalysedArm.model_validate(
        {
            "population": members.sum(),
            "analysed": len(own),
            "excluded": dict(Counter(first_reason[members & ~is_analysed].tolist())),
            "outcomes": {
                kind: (own == kind).sum(axis=0).tolist() for kind in sorted(set(own.ravel().tolist()))
            },
            **more,
        }
    )
