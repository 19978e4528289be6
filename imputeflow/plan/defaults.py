"""What a plan gets where it names no method. A version never changes once it is released."""

from collections.abc import Mapping
from dataclasses import dataclass

from imputeflow.plan.data import ColumnType


@dataclass(frozen=True)
class Defaults:
    """`suits_analyses`: whether the declared analyses bring compatible draws, cluster effects and weights.

    `compiles`: whether chains may run compiled, which changes no method but gives other bits.
    """

    methods: Mapping[ColumnType, str]
    suits_analyses: bool
    compiles: bool

    def in_words(self) -> dict[str, str]:
        """As a lock holds them, and as `diff` names them."""
        return {f"method for {kind} columns": name for kind, name in self.methods.items()} | {
            "imputation compatible with the analyses": "automatic" if self.suits_analyses else "on request"
        }


def _methods(for_numbers: str) -> dict[ColumnType, str]:
    return {
        "continuous": for_numbers,
        "count": for_numbers,
        "date": "pmm",
        "semicontinuous": "two_part",
        "binary": "logistic",
        "nominal": "multinomial",
        "ordinal": "ordinal",
    }


DEFAULTS = {1: Defaults(_methods("pmm"), False, False), 2: Defaults(_methods("matched_residual"), True, True)}
NEWEST_DEFAULTS = max(DEFAULTS)
