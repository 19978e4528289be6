"""What a result gives to be shown, with no markup: sections of a report, its methods, and a study report's exhibits."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import TYPE_CHECKING

from imputeflow.tables import ResultTable

if TYPE_CHECKING:
    from imputeflow.figures import Image


@dataclass(frozen=True)
class Plot:
    image: "Image"
    caption: str
    title: str = ""


class Rank(IntEnum):
    """Where a section stands in a report. Those from DETAILS on are folded."""

    RESULTS = auto()
    OUTCOME = auto()
    SENSITIVITY = auto()
    OTHER = auto()
    DETAILS = auto()
    SUBJECTS = auto()
    MISSING = auto()
    DIAGNOSTICS = auto()


@dataclass(frozen=True)
class PageSection:
    """A block that is text is a paragraph, and one that is None is left out."""

    id: str
    heading: str
    blocks: Sequence[ResultTable | Plot | str | None]
    rank: Rank = Rank.OTHER
    in_nav: bool = True
    folded: bool = False


class Topic(IntEnum):
    """What some sentences of the methods are about, in the order in which they stand."""

    POPULATION = auto()
    MECHANISM = auto()
    STRATEGIES = auto()
    IMPUTATION_MODEL = auto()
    ASSUMPTIONS = auto()
    SETS = auto()
    DESCRIPTION = auto()
    ANALYSES = auto()
    SENSITIVITY = auto()
    OTHER = auto()


# The kinds of exhibit, in their usual order.
TABLES = (
    *("disposition", "table_one", "balance", "result", "medians", "subgroups"),
    *("hypotheses", "sensitivity", "tipping_point", "comparators"),
)
FIGURES = ("dropout_plot", "balance_plot", "curves", "forest_plot", "subgroup_plot", "sensitivity_plot")
KINDS = (*TABLES, *FIGURES)
# These are written only where a plan's `submission` asks: in a trial's study report, and in a paper.
ON_REQUEST = ("subgroups", "comparators", *FIGURES)
ON_REQUEST_IN_A_PAPER = ("forest_plot",)


@dataclass(frozen=True)
class Exhibit:
    """A table or a figure of a study report, with the subject of its title. `analysis` is the one that it shows."""

    kind: str
    subject: str
    content: ResultTable | Plot
    analysis: str | None = None
    is_across_estimands: bool = False
    # Whether it follows the others of its kind and analysis, as contrasts follow the table of the visits.
    is_supplement: bool = False
