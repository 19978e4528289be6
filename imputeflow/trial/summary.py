"""What the summaries of every kind of trial share."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from imputeflow.context import Context
from imputeflow.endpoint_summary import EndpointSummary
from imputeflow.plan.data import SubjectsPlan
from imputeflow.statistics import Place, Statistic, Statistics
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.keys import Trial
from imputeflow.wording import counted, listed

OUTSIDE = "Outside the population"
# What ADaM's own population flags stand for.
_POPULATIONS = {
    "FASFL": "Full Analysis Set",
    "SAFFL": "Safety",
    "ITTFL": "Intent-To-Treat",
    "PPROTFL": "Per-Protocol",
    "COMPLFL": "Completers",
    "RANDFL": "Randomized",
    "ENRLFL": "Enrolled",
}


class Catch(NamedTuple):
    """How many subjects a population or an event rule catches."""

    what: str
    condition: str | None
    subjects: int
    out_of: int


class ArmsSummary(EndpointSummary):
    unit = "subjects"

    outcome: str
    reference: str
    # Its attributes, in the plan's words.
    estimand: dict[str, str | dict[str, str]] | None
    # The subjects who are in the files, but not in the population.
    left_out: int = 0
    # Of its times, or of visits that are numbers, where the plan or the table gives one.
    time_unit: str | None = None

    @property
    @abstractmethod
    def arm_sizes(self) -> dict[str, int]: ...

    @abstractmethod
    def caught_by_events(self, context: Context) -> Iterator[Catch]:
        """Each kind of event that the plan names, even one that nobody had, and each other kind that occurred."""

    def estimand_tables(self) -> Iterator[ResultTable]:
        if self.estimand:
            names = [name.replace("_", " ").capitalize() for name in self.estimand]
            columns = [
                ResultColumn("Attribute", names),
                ResultColumn("As planned", list(self.estimand.values())),
            ]
            yield ResultTable("Estimand", columns, in_terminal=False)

    @property
    def left_out_notes(self) -> list[str]:
        return (
            [f"A further {self.left_out:,} of the files' subjects are not in the population."]
            if self.left_out
            else []
        )

    def population(self, context: Context) -> str | None:
        if stated := (self.estimand or {}).get("population"):
            return str(stated)
        subjects = _subjects_of(context)
        if not subjects or not subjects.where:
            return "all subjects" if subjects else None
        flag = re.fullmatch(r"""\s*(\w+)\s*==\s*["']Y["']\s*""", subjects.where)
        column = context.dataset.columns.get(flag[1]) if flag else None
        label = re.sub(r"(?i)( population)? flag$", "", column.label or "") if column else ""
        return label or _POPULATIONS.get(flag[1] if flag else "", subjects.where)

    def included(self, context: Context) -> Iterator[str]:
        """The methods' first sentences."""
        subjects, sizes = _subjects_of(context), self.arm_sizes
        who = f", those for whom {subjects.where}" if subjects and subjects.where else ""
        arms = listed([f"{size:,} to {name}" for name, size in sizes.items()]).replace(
            " to ", " assigned to ", 1
        )
        yield f"The analysis included {sum(sizes.values()):,} subjects{who}: {arms}."
        if self.left_out:
            yield f"The files held {counted(self.left_out, 'further subject')}, outside that population."

    def left_out_statistics(self, context: Context) -> Iterator[Statistic]:
        if self.left_out:
            yield Statistic(Place(context.name, level=OUTSIDE), "n", self.left_out, 0, "disposition")


def _subjects_of(context: Context) -> SubjectsPlan | None:
    endpoint = context.plan.endpoint
    return endpoint.subjects if isinstance(endpoint, Trial) else None


def outside_notes(statistics: Statistics, estimand: str | None) -> list[str]:
    form = "The files hold {} further subject(s), outside the population."
    note = statistics.text(Place(estimand, level=OUTSIDE), form, "n")
    return [note] if note else []


def arm_headings(statistics: Statistics, whole: Place, arms: Sequence[str | None]) -> list[str]:
    """N is that of the population, or of the subjects in the place's analysis. None is all arms together."""
    return [f"{arm or 'Total'}\n{statistics.text(whole._replace(term=arm), '(N={})', 'N')}" for arm in arms]
