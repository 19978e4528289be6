"""What a term is made of, so that a table can name it in the user's words."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Part:
    """One factor of a term, as the formula names it. It has a `column` where it is nothing more than that.

    A category has its `level`, and a `reference` if it is compared with another.
    """

    name: str
    column: str | None = None
    level: str | None = None
    reference: str | None = None
