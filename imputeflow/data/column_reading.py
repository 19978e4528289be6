"""What is known while one column is read: its plan, and how its file writes things."""

from dataclasses import dataclass, field

from imputeflow.data.raw import Source
from imputeflow.events import Event
from imputeflow.plan.data import CATEGORICAL, NUMERIC, ColumnPlan


@dataclass
class Habits:
    """How this file writes things, as far as its unambiguous columns show."""

    source: Source
    has_types: bool
    delimiter: str | None
    word_already_read: str
    decimals: set[str] = field(default_factory=set)
    # A column such as 1,5 and 2,5 shows decimal commas only if no other shows points.
    may_have_commas: bool = False
    date_orders: set[str] = field(default_factory=set)
    missing_words: set[str] = field(default_factory=set)


class ColumnReading:
    def __init__(self, name: str, plan: ColumnPlan, is_id: bool, habits: Habits) -> None:
        self.name, self.plan, self.is_id, self.habits = name, plan, is_id, habits
        self.events: list[Event] = []
        self.key = f"data.columns.{name}"
        self.is_verbatim = plan.type == "text" or (is_id and plan.type is None)
        levels = plan.levels or ()
        self.must_be_number = plan.type in NUMERIC
        self.must_be_date = plan.type == "date" or plan.date_format is not None
        self.has_number_levels = bool(levels) and all(type(level) in (int, float) for level in levels)
        self.may_be_words = self.is_verbatim or bool(levels) or plan.type in CATEGORICAL

    def note(self, code: str, message: str, count: int = 1, needs_action: bool = False) -> None:
        self.events.append(Event(code, self.name, message, int(count), needs_action))
