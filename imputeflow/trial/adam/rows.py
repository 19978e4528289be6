"""One estimand's sets as rows of ADaM's basic data structure.

An observation is never overwritten. One that a strategy set aside keeps its row, with ANL01FL blank, and what replaces
it gets a new row.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError
from imputeflow.plan.data import label
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.section import one_or_many
from imputeflow.study.recorded import RecordedPart
from imputeflow.trial.adam.variables import Variable, VariableType
from imputeflow.trial.blinded.dealing import MARK_COLUMN
from imputeflow.trial.endpoint import trial_of
from imputeflow.trial.layout import Layout

_POPULATION_FLAGS = ("FASFL", "ITTFL", "EFFFL", "SAFFL", "PPROTFL", "RANDFL", "COMPLFL")
_OF_AN_OBSERVATION = ("ADT", "ADTM", "ADY")
_LABELS = {
    "STUDYID": "Study Identifier",
    "USUBJID": "Unique Subject Identifier",
    "AGRPID": "Analysis Group ID",
    "IMPNUM": "Imputation Number",
    "ASEQ": "Analysis Sequence Number",
    "TRTP": "Planned Treatment",
    "PARAMCD": "Parameter Code",
    "PARAM": "Parameter",
    "AVISIT": "Analysis Visit",
    "AVISITN": "Analysis Visit (N)",
    "AVAL": "Analysis Value",
    "AVALC": "Analysis Value (C)",
    "BASE": "Baseline Value",
    "CHG": "Change from Baseline",
    "PCHG": "Percent Change from Baseline",
    "CNSR": "Censor",
    "FUTIME": "Follow-up Time",
    "DTYPE": "Derivation Type",
    "IMPMETH": "Imputation Method",
    "ICETYPE": "Intercurrent Event",
    "ICESTRAT": "Intercurrent Event Strategy",
    "ABLFL": "Baseline Record Flag",
    "ANL01FL": "Analysis Flag 01",
    "SRCDOM": "Source Data",
    "SRCVAR": "Source Variable",
    "SRCSEQ": "Source Sequence Number",
}
ORDER = tuple(_LABELS)


class AdamRows(ABC):
    """`variables` describes each column of `blocks`, and `notes` says what could not be filled."""

    _copied: list[str]
    # Whether each outcome has a row of its own in the input, and so its own date.
    _has_a_row_for_each_outcome = True

    def __init__(
        self,
        part: RecordedPart,
        layout: Layout,
        subject: np.ndarray,
        row: np.ndarray,
        is_analysed: np.ndarray,
        is_observed: np.ndarray,
    ) -> None:
        """For each row of a block: its subject, its row in the sets, and whether it is analysed and was observed."""
        self._part = part
        self._sets = part.sets
        self._trial = trial_of(part.plan.endpoint)
        self._layout = layout
        self._subject = subject
        self._row = row
        self._is_analysed = is_analysed
        self._is_observed = is_observed
        self.variables: dict[str, Variable] = {}
        self.notes: list[str] = []
        self._same: dict[str, np.ndarray] = {}

    @abstractmethod
    def blocks(self) -> Iterator[dict[str, np.ndarray]]:
        """A block for each set, without ASEQ."""

    @staticmethod
    def sorted_rows(
        layout: Layout, subject: np.ndarray, visit: np.ndarray, is_analysed: np.ndarray
    ) -> np.ndarray:
        names = np.array([label(each) for each in layout.subjects], dtype=object)
        return np.lexsort((is_analysed, visit, np.argsort(np.argsort(names))[subject]))

    def how_drawn(self) -> str:
        results = self._part.results
        drawn = (
            f"As observed, or else imputed in each of {results.m} sets (seed {results.seed}) by imputeflow "
            f"{self._part.release}, run "
            f"{self._part.run_id}. {results.imputation.get('text', '')}"
        )
        return drawn.strip()

    def _of_input(self, name: str) -> pd.Series:
        """Missing in a row that is no observation."""
        return (
            self._part.dataset.frame[name]
            .reset_index(drop=True)
            .reindex(np.where(self._is_observed, self._row, -1))
        )

    def _describe(self, name: str, kind: VariableType, derivation: str, source: str | None = None) -> None:
        column = self._part.dataset.columns.get(source or "")
        text = _LABELS.get(name) or (column and column.label) or name
        origin = f"{self._part.source_of(source)}.{source}" if source and not derivation else derivation
        self.variables[name] = Variable(name, text, kind, "Derived" if derivation else "Predecessor", origin)

    def _put(
        self, name: str, kind: VariableType, values: object, derivation: str, source: str | None = None
    ) -> None:
        self._describe(name, kind, derivation, source)
        self._same[name] = np.broadcast_to(
            np.asarray(values, dtype=object if kind == "text" else None), len(self._row)
        )

    def _identify(self, column: str | None) -> None:
        part, plan, given = self._part, self._trial, self._part.settings.parameter
        outcome, names = (
            (column or "").upper(),
            np.array([label(each) for each in self._layout.subjects], dtype=object),
        )
        is_named = outcome.isidentifier() and len(outcome) <= 8 and outcome not in _LABELS
        code = given.code if given else part.only_value("PARAMCD") or (outcome if is_named else None)
        lacking = {"study: ID": part.study, "parameter: {code: CODE, name: TEXT}": code}
        if keys := [key for key, value in lacking.items() if value is None]:
            raise PlanError(
                f"The table does not give every name that ADaM needs. Add {' and '.join(keys)} here, and run the plan "
                "again. Its sets are reused, and a lock still holds.",
                ("submission",),
            )
        text = (
            given.name
            if given
            else part.only_value("PARAM") or (is_named and part.dataset.columns[str(column)].label)
        )
        self._put("STUDYID", "text", part.study, "submission.study" if part.settings.study else "", "STUDYID")
        self._put(
            "USUBJID", "text", names[self._subject], "" if plan.subject else "The row's number", plan.subject
        )
        self._put("AGRPID", "text", part.name or part.results.name, "The estimand, or the plan's name")
        self._put(
            "TRTP",
            "text",
            np.array(self._layout.arms, dtype=object)[self._layout.arm[self._subject]],
            "",
            plan.arm,
        )
        for name, value in (("PARAMCD", code), ("PARAM", text or code)):
            made = (
                "submission.parameter"
                if given
                else ""
                if part.only_value(name)
                else "The outcome's name or label"
            )
            self._put(name, "text", value, made, name)
        self.code = code
        self._describe("IMPNUM", "integer", "The set's number, from 1")
        self._describe("ASEQ", "integer", "The row's number within its subject")

    def _copy_columns(self, further: Sequence[str], made: Collection[str]) -> list[str]:
        """Those that the analyses read, but for those that are `made` anew; and the observations' dates."""
        plan, frame = self._trial, self._part.dataset.frame
        options = [each.options for each in self._part.plan.analyses.values()]
        read = [
            name
            for each in options
            for key in ("strata", "subgroups")
            for name in one_or_many(each.get(key, ()))
        ]
        conditions = (each.where for each in self._part.plan.analyses.values() if each.where)
        choosing = [name for text in conditions for name in parse_formula_expression(text, ()).columns]
        written = (plan.subject, plan.visit_column, *plan.outcome_columns, *_OF_AN_OBSERVATION)
        wanted = [
            plan.arm,
            *plan.all_covariates,
            *plan.auxiliary,
            *read,
            *(name for name in choosing if name.upper() not in _LABELS and name not in written),
            *further,
            *_POPULATION_FLAGS,
            MARK_COLUMN,
        ]
        rename = self._part.settings.rename
        copied = [
            name for name in dict.fromkeys(wanted) if name in frame and (name, name) != ("TRTP", plan.arm)
        ]
        copied = [name for name in copied if name not in made]
        if taken := [name for name in copied if name.upper() in _LABELS and name not in rename]:
            raise PlanError(
                f"ADaM needs the name of your column '{taken[0]}' for another. Rename it here.",
                ("submission", "rename"),
            )
        for name in copied:
            self._describe(self._own_name(name), type_of(frame[name]), "", name)
        for name in (
            name for name in _OF_AN_OBSERVATION if name in frame and self._has_a_row_for_each_outcome
        ):
            kind = type_of(frame[name])
            self._put(name, kind, as_type(self._of_input(name), kind), "", name)
        return copied

    def add_subject_columns(self, others: "AdamRows") -> None:
        """A subject's column that another estimand reads stands on these rows too."""
        frame = self._part.dataset.frame
        for name in others._copied:
            is_new = name not in self._copied and self._own_name(name) not in self.variables
            if is_new and name in frame and not len(self._layout.changes(self._sets.dataset.frame[name])):
                self._describe(self._own_name(name), type_of(frame[name]), "", name)
                self._copied.append(name)

    def _own_name(self, column: str) -> str:
        return self._part.settings.rename[column] if column.upper() in _LABELS else column

    def _trace_source(self, columns: np.ndarray) -> None:
        self._put(
            "ANL01FL",
            "text",
            np.where(self._is_analysed, "Y", ""),
            "Blank where an observation was set aside",
        )
        self._put(
            "SRCDOM",
            "text",
            np.where(self._is_observed, self._part.source_of(columns[0]), ""),
            "The input's name",
        )
        self._put("SRCVAR", "text", np.where(self._is_observed, columns, ""), "The input's column")
        if (numbers := self._part.sequence_numbers()) is None:
            self.notes.append(
                "SRCSEQ is left out, since the rows have neither an ASEQ nor a place in a file."
            )
        else:
            cells = np.append(numbers, np.nan)[np.where(self._is_observed, self._row, -1)]
            self._put("SRCSEQ", "integer", cells, "The input's ASEQ, or else its row, from 1")

    def _block(self, index: int, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        block = self._same | {"IMPNUM": np.full(len(self._row), index + 1.0)}
        for name in self._copied:
            block[self._own_name(name)] = as_type(frame[name], self.variables[self._own_name(name)].type)[
                self._row
            ]
        return block


def type_of(values: pd.Series) -> VariableType:
    kind = kind_of(values.cat.categories.to_series() if values.dtype == "category" else values)
    if kind == "date":
        moments = pd.to_datetime(values).dropna()
        return "date" if (moments == moments.dt.normalize()).all() else "datetime"
    return "float" if kind in ("number", "boolean") else "text"


def as_type(values: pd.Series, kind: VariableType) -> np.ndarray:
    if kind == "text":
        codes, levels = pd.factorize(values)
        return np.array([*map(label, levels.tolist()), ""], dtype=object)[codes]
    if kind == "float":
        return np.asarray(
            values.astype(object).to_numpy(dtype=float, na_value=np.nan) if values.dtype != float else values
        )
    return np.asarray(pd.to_datetime(values).dt.tz_localize(None).astype("datetime64[us]"))
