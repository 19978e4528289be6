"""A margin of non-inferiority, or of superiority."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from pydantic import FiniteFloat, field_validator

from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.joint.dropout import REFERENCE_BASED
from imputeflow.pooling.inference import tail
from imputeflow.section import Key, Section, one_or_many
from imputeflow.trial.filling import Filling

_DRAW_ARMS_TOGETHER = (*REFERENCE_BASED, "washout", "washout_all_arms")


class ComparisonOptions(Section):
    margin: FiniteFloat | None = None
    superiority: bool = False
    subgroups: tuple[str, ...] = ()

    _subgroups_listed = field_validator("subgroups", mode="before")(one_or_many)


@dataclass(frozen=True)
class Margin:
    """`given` is on the scale of the reported effect, and `value` on that of the estimate."""

    given: float
    value: float
    favours: int
    superiority: bool

    @classmethod
    def of(
        cls, given: float, superiority: bool, ratio: str | None, favours: int, widest: float, key: Key
    ) -> "Margin":
        """`widest` is the largest difference that the measure allows."""
        if not ratio and abs(given) >= widest:
            percent = (
                f" For {given:g} percentage points, write `margin: {given / 100:g}`." if widest == 1 else ""
            )
            raise PlanError(
                f"The difference lies between {-widest:g} and {widest:g}, and so must its margin.{percent}",
                key,
            )
        if ratio and given <= 0:
            raise PlanError(f"The margin is a {ratio}, so it lies above 0.", key)
        value = math.log(given) if ratio else given
        side = f"{'above' if favours < 0 else 'below'} {1 if ratio else 0}"
        if value * favours > 0 and not superiority:
            raise PlanError(
                f"This margin is on the better side of no effect; one of non-inferiority lies {side}. Correct it, or "
                "set `superiority: true`.",
                key,
            )
        if value * favours < 0 and superiority:
            raise PlanError(
                f"A margin {side} is one of non-inferiority. Correct it, or remove `superiority`.", key
            )
        return cls(given, value, favours, superiority)

    def p_value(self, statistic: float, df: float) -> float:
        """One-sided, from t = (estimate - margin) / SE."""
        return tail(-self.favours * statistic, df)

    def tested(self, row: Mapping[str, float]) -> dict[str, float]:
        """What joins a comparison's results, where it has a standard error."""
        if not row["std_error"] > 0:
            return {}
        return {"p_margin": self.p_value((row["estimate"] - self.value) / row["std_error"], row["df"])}

    @property
    def text(self) -> str:
        kind = "superiority" if self.superiority else "non-inferiority"
        return f"a one-sided test of {kind} at a margin of {self.given:g}"

    def warnings(self, filling: Filling | None) -> Iterator[Event]:
        used = [name for name in _DRAW_ARMS_TOGETHER if filling and name in filling.assumptions]
        if used and not self.superiority:
            message = (
                f"Imputing by {' and '.join(used)} draws the arms together, which favours non-inferiority. Use mar, "
                "with `under_null: true`."
            )
            yield Event("margin_with_reference", None, message, needs_action=True)
