"""Columns, levels and terms in the user's words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from imputeflow.data.dataset import Column
from imputeflow.plan.data import label
from imputeflow.term_parts import Part


@dataclass(frozen=True)
class Names:
    """From the labels that the file or the plan gives. What has none keeps its own name."""

    columns: Mapping[str, Column] = field(default_factory=dict)

    def of_column(self, name: str) -> str:
        return (name in self.columns and self.columns[name].label) or name

    def of_level(self, column: str | None, level: str) -> str:
        if column is None or column not in self.columns:
            return level
        return self.columns[column].words_by_level.get(level, level)

    def of_factor(self, part: Part) -> str:
        return self.of_column(part.column) if part.column else part.name

    def by_level(self, part: Part) -> Part:
        """The coefficient of a number compares its two labelled codes, if they lie 1 apart."""
        if part.level is not None or part.column is None or part.column not in self.columns:
            return part
        column = self.columns[part.column]
        codes = sorted(code for code in column.levels if isinstance(code, int | float))
        if len(codes) == 2 and codes[1] - codes[0] == 1 and set(codes) <= set(column.value_labels):
            return replace(part, level=label(codes[1]), reference=label(codes[0]))
        return part

    def of_group(self, part: Part) -> str:
        """Its level, and the one that it is compared with."""
        levels = (each for each in (part.level, part.reference) if each is not None)
        return " against ".join(self.of_level(part.column, each) for each in levels)

    def of_term(self, parts: Sequence[Part]) -> str:
        """Such as "Age × Sex: male against female"."""
        factors = ((self.of_factor(part), self.of_group(self.by_level(part))) for part in parts)
        return " × ".join(": ".join(filter(None, words)) for words in factors)

    def has_labels(self, parts: Sequence[Part]) -> bool:
        return self.of_term(parts) != Names().of_term(parts)
