"""One figure of ours beside its target, and the tables and answers that the cases read."""

import json
import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Literal

import pandas as pd

from imputeflow.data.shipped import examples_folder

Status = Literal["pass", "fail", "differs", "input"]
_STANDARD_ERRORS = 4


@dataclass(frozen=True)
class Recomputed:
    """A target that nobody printed. `program` is the file of the repository that gives it.

    A simulated one is the mean of `runs` runs, between which the SD was `sd`.
    """

    value: float
    program: str
    sd: float = 0.0
    runs: int = 1

    def tolerance(self, our_runs: int, at_most: float) -> float:
        """Four standard errors of the difference. The SD is the program's, so our own noise cannot widen it."""
        return min(_STANDARD_ERRORS * self.sd * math.sqrt(1 / self.runs + 1 / our_runs), at_most)


@dataclass(frozen=True)
class Check:
    """It passes when `ours` is within `tolerance` (absolute) of its target, or else inside `interval`.

    The target is `expected` if there is one, and otherwise `published`, which is only ever a figure that
    the source prints. With neither a tolerance nor an interval nothing is judged, and that is no pass.
    Nor is a check `of_input`, which tests a shipped table or a simulated design and none of our statistics.
    """

    source: str  # Such as "Ali (1999), Table 4.2".
    quantity: str
    published: float | None
    ours: float
    tolerance: float | None
    note: str = ""
    expected: Recomputed | None = None
    interval: tuple[float, float] | None = None
    of_input: bool = False

    def __post_init__(self) -> None:
        is_set_aside = self.published is not None and (self.tolerance is None or self.expected is not None)
        if is_set_aside and not self.note:
            raise ValueError("A published figure that is not the target needs a note that says why.")

    @property
    def basis(self) -> Literal["published", "recomputed"]:
        return "published" if self.expected is None else "recomputed"

    @property
    def status(self) -> Status:
        target = self.published if self.expected is None else self.expected.value
        if target is None or not math.isfinite(self.ours):
            return "fail"
        if self.interval is not None:
            agrees = self.interval[0] < self.ours < self.interval[1]
        elif self.tolerance is not None:
            agrees = abs(self.ours - target) <= self.tolerance
        else:
            return "differs"
        return "fail" if not agrees else "input" if self.of_input else "pass"


def recomputed(
    source: str, quantity: str, expected: Recomputed, ours: float, tolerance: float, note: str = ""
) -> Check:
    """A check for which nothing is published."""
    return Check(source, quantity, None, ours, tolerance, note, expected)


def worked_out(value: float, module: str) -> Recomputed:
    """A target that the case's own module computes, or makes true, without our statistics."""
    return Recomputed(float(value), f"{module.replace('.', '/')}.py")


def from_r(part: str, *path: str) -> Recomputed:
    """An answer in references.json. A path of one name is looked up among the part's `values`, if it has any."""
    answers = reference_answers()[part]
    found = answers.get("values", answers)
    for name in path:
        found = found[name]
    program = f"simulations/r/{answers['program']}"
    if isinstance(found, dict):
        return Recomputed(found["mean"], program, found["sd"], found["runs"])
    return Recomputed(found, program)


def failures(checks: list[Check]) -> list[Check]:
    return [check for check in checks if check.status == "fail"]


def reference_table(name: str) -> pd.DataFrame:
    """A shipped table, such as "airquality.csv" or "pbc.csv"."""
    folders = (files("imputeflow") / "qualification" / "reference", examples_folder() / "data")
    with next(folder / name for folder in folders if (folder / name).is_file()).open("rb") as file:
        return pd.read_csv(file)


def reference_answers() -> dict[str, Any]:
    """R's answers, each with its model, its program and the versions that gave it."""
    return stored_answers("references.json")


@cache
def stored_answers(name: str) -> dict[str, Any]:
    """A shipped JSON file of targets."""
    text = (files("imputeflow") / "qualification" / "reference" / name).read_text("utf-8")
    answers: dict[str, Any] = json.loads(text)
    return answers
