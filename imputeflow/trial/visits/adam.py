"""The sets of an outcome at visits, as ADaM rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis
from imputeflow.data.kinds import kind_of
from imputeflow.plan.data import label
from imputeflow.study.primary import departs_from_mar
from imputeflow.study.recorded import RecordedPart
from imputeflow.trial.adam.rows import AdamRows, as_type, type_of
from imputeflow.trial.adam.variables import EMPTY, Variable
from imputeflow.trial.filling import Filling
from imputeflow.trial.sensitivity.result import strategy_name
from imputeflow.trial.visits.engines.assumed import after_dropout_of, assumptions_used
from imputeflow.trial.visits.keys import visits_of
from imputeflow.trial.visits.models.response import ResponseModel
from imputeflow.trial.visits.table.account import account_of
from imputeflow.trial.visits.table.assigned import assigned_values

_DTYPE_OF = {"baseline": "BLOCF", "own_worst": "WOCF", "failure": "NRI"}
_OF_EVERY_ROW = ("STUDYID", "USUBJID", "AGRPID", "IMPNUM", "TRTP", "PARAMCD", "PARAM", "BASE")
_MEASURES = {"value": "AVAL", "change": "CHG", "percent_change": "PCHG"}


class VisitRows(AdamRows):
    def __init__(self, part: RecordedPart, criteria: list[str]) -> None:
        """`criteria` collects the responders' conditions, so that each has one number in all estimands."""
        self._table = table = account_of(part.dataset, visits_of(part.plan.endpoint))
        layout = table.layout
        self._plan = plan = layout.plan
        self._has_a_row_for_each_outcome = plan.visit is not None
        # The cells that have a row, then those that have a second one for an observation that was set aside.
        cells = [
            np.nonzero(~table.intercurrent.off_treatment),
            np.nonzero(np.broadcast_to(table.blanked, layout.rows.shape)),
        ]
        subject, visit = map(np.concatenate, zip(*cells, strict=True))
        is_analysed = np.arange(len(subject)) < len(cells[0][0])
        order = self.sorted_rows(layout, subject, visit, is_analysed)
        subject, self._visit, is_analysed = subject[order], visit[order], is_analysed[order]
        is_observed = table.observed[subject, self._visit] | ~is_analysed
        super().__init__(part, layout, subject, layout.rows[subject, self._visit], is_analysed, is_observed)
        self._identify(plan.outcome if isinstance(plan.outcome, str) else None)
        self._name_visits()
        self._copied = self._copy_columns((), {"BASE"} & {self._baseline_column()})
        self._measure = self._describe_values()
        self._criteria = self._describe_criteria(criteria)
        self._trace()

    def _cell(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values[self._subject, self._visit])

    def _name_visits(self) -> None:
        layout, frame, visit = self._layout, self._part.dataset.frame, self._plan.visit
        is_number = all(isinstance(each, int | float) for each in layout.visit_values)
        made = {
            "AVISIT": (layout.visits, "text"),
            "AVISITN": (layout.visit_values if is_number else range(1, len(layout.visits) + 1), "float"),
        }
        for name, (values, kind) in made.items():
            derivation = "The visit's name, or its place in order"
            if visit and name in frame and (kind == "text" or kind_of(frame[name]) == "number"):
                pairs = pd.DataFrame(
                    {"visit": layout.visit_of_row[: len(frame)], "value": frame[name].to_numpy()}
                )
                pairs = pairs.dropna().drop_duplicates().sort_values("visit")
                if len(pairs) == pairs["visit"].nunique() == pairs["value"].nunique() == len(layout.visits):
                    values, derivation = (
                        [label(each) if kind == "text" else each for each in pairs["value"]],
                        "",
                    )
            cells = np.array(values, dtype=object if kind == "text" else float)[self._visit]
            self._put(name, "text" if kind == "text" else "float", cells, derivation, name)

    def _baseline_column(self) -> str | None:
        plan, frame = self._plan, self._part.dataset.frame
        is_usable = (
            "BASE" in frame
            and kind_of(frame["BASE"]) == "number"
            and not len(self._layout.changes(self._table.dataset.frame["BASE"]))
        )
        return plan.baseline or ("BASE" if is_usable and not self._layout.first_visit else None)

    def _describe_values(self) -> str:
        """Which of AVAL, AVALC, CHG and PCHG the outcome is."""
        plan, outcome = self._plan, self._layout.columns[0]
        measure = _MEASURES[plan.measure]
        measure = measure if type_of(self._part.dataset.frame[outcome]) == "float" else "AVALC"
        self._describe(measure, "text" if measure == "AVALC" else "float", self.how_drawn())
        if measure != "AVALC" and (self._baseline_column() or self._layout.first_visit):
            formulas = {"AVAL": "BASE + CHG", "CHG": "AVAL - BASE", "PCHG": "100 * CHG / BASE"}
            formulas |= {"CHG": "BASE * PCHG / 100"} if measure == "PCHG" else {}
            self._describe("BASE", "float", "The baseline value; imputed where it was missing")
            for name in (name for name in formulas if name != measure):
                self._describe(name, "float", formulas[name])
        elif measure in ("CHG", "PCHG"):
            self.notes.append(
                "AVAL and BASE are left out, since the plan names no baseline. Set trial.baseline."
            )
        return measure

    def _describe_criteria(self, criteria: list[str]) -> dict[str, Analysis]:
        analyses = {}
        for key, result in self._part.results.analyses.root.items():
            if result.presentation.is_of_responders and isinstance(
                (analysis := self._part.analysis(key)).model, ResponseModel
            ):
                text = ", ".join(filter(None, analysis.model.clauses())).removeprefix("where response is ")
                if not analysis.plan.options.get("responder"):
                    text = ", ".join(filter(None, ["outcome == 1", text]))
                if text not in criteria:
                    criteria.append(text)
                name, number = f"CRIT{criteria.index(text) + 1}", criteria.index(text) + 1
                self._put(name, "text", np.where(self._is_analysed, text, ""), "The analysis's condition")
                self.variables[name] = Variable(
                    name, f"Analysis Criterion {number}", "text", "Assigned", "The plan's condition"
                )
                flag = f"Criterion {number} Evaluation Result Flag"
                self.variables[f"{name}FL"] = Variable(
                    f"{name}FL", flag, "text", "Derived", f"Y if {name} holds, else N"
                )
                analyses[f"{name}FL"] = analysis
        return analyses

    def _trace(self) -> None:
        table, layout, events = self._table, self._layout, self._table.intercurrent
        default, filling = after_dropout_of(self._sets), Filling.of(self._sets)
        methods = np.vectorize(strategy_name, otypes=[object])(assumptions_used(table, self._sets))
        if departs_from_mar(self._part.plan, self._part.results):
            methods[:] = "Missing not at random, as planned"
        kinds = np.where(table.imputed, "MI", "").astype(object)
        for value, where in events.values.items():
            kinds[where] = _DTYPE_OF.get(str(value)) or ("BC" if self._is_best(value) else "WC")
        kinds = np.where(self._is_observed, "", self._cell(kinds))
        if (
            "DTYPE" in self._part.dataset.frame and self._plan.visit
        ):  # Such as AVERAGE, or an LOCF that was analysed.
            kinds = np.where(self._is_observed, as_type(self._of_input("DTYPE"), "text"), kinds)
        self._put(
            "DTYPE",
            "text",
            kinds,
            "MI if drawn; BLOCF, WOCF, WC, BC or NRI if assigned; else as in the source",
        )
        is_drawn = self._cell(table.imputed) & self._is_analysed
        self._put(
            "IMPMETH",
            "text",
            np.where(is_drawn, self._cell(methods), ""),
            "The assumption used for this value",
        )
        if events.occurrences:
            governing = self._cell(events.governing(default, filling.if_hypothetical))
            for name, texts in (
                ("ICETYPE", [each.kind or "Not named" for each in events.occurrences]),
                ("ICESTRAT", [strategy_name(each.strategy or "") for each in events.occurrences]),
            ):
                self._put(
                    name,
                    "text",
                    np.array([*texts, ""], dtype=object)[governing],
                    "Of the event that governs this visit",
                )
        self._trace_source(np.array(layout.columns, dtype=object)[self._visit])
        if "BASE" in self.variables:
            is_baseline = np.where(self._visit < layout.first_visit, "Y", "")
            self._put("ABLFL", "text", is_baseline, "Y on the row whose AVAL is BASE")

    def _is_best(self, value: float | str | None) -> bool:
        """Whether an assigned number is as good as any outcome that was observed, as that of a cure may be."""
        sign, column = self._plan.direction.sign, self._table.dataset.columns[self._layout.columns[-1]]
        if sign and column.is_categorical:
            return label(value) == label(column.levels[-1 if sign > 0 else 0])
        return bool(
            isinstance(value, float) and sign and sign * value >= np.nanmax(sign * self._table.outcomes)
        )

    def _with_baseline_rows(self, block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """ADaM asks for a row with ABLFL = Y wherever there is a BASE. It leads its subject's, and is not analysed."""
        name, frame = str(self._baseline_column()), self._sets.dataset.frame
        firsts = np.flatnonzero(np.diff(self._subject, prepend=-1))
        firsts = firsts[~np.isnan(block["BASE"][firsts])]
        is_imputed = np.isnan(self._layout.by_subject(frame[name]))[self._subject[firsts]]
        constant = [
            self._own_name(each) for each in self._copied if not len(self._layout.changes(frame[each]))
        ]
        own: dict[str, Any] = {key: block[key][firsts] for key in (*_OF_EVERY_ROW, *constant) if key in block}
        number = float(min(0, block["AVISITN"].min() - 1))
        is_numbered = (
            pd.to_numeric(pd.Series(block["AVISIT"]).drop_duplicates(), errors="coerce").notna().all()
        )
        own |= {
            "AVISIT": label(number) if is_numbered else "Baseline",
            "AVISITN": number,
            "AVAL": own["BASE"],
            "ABLFL": "Y",
            "DTYPE": np.where(is_imputed, "MI", ""),
            "IMPMETH": np.where(is_imputed, strategy_name("mar"), ""),
            "SRCDOM": np.where(is_imputed, "", self._part.source_of(name)),
            "SRCVAR": np.where(is_imputed, "", name),
        }
        return {
            key: np.insert(cells, firsts, own.get(key, EMPTY.get(self.variables[key].type, np.nan)))
            for key, cells in block.items()
        }

    def blocks(self) -> Iterator[dict[str, np.ndarray]]:
        sets, layout, names = self._sets, self._layout, self._plan.outcome_columns
        baseline = self._baseline_column()
        needed = list(dict.fromkeys([*self._copied, *names, *filter(None, [baseline])]))
        originals = {
            name: as_type(self._of_input(name), self.variables[self._measure].type) for name in names
        }
        original = (
            np.choose(self._visit, [originals[name] for name in layout.columns])
            if len(names) > 1
            else originals[names[0]]
        )
        assigned = self._cell(assigned_values(self._table))
        is_failure = self._cell(self._table.intercurrent.failed)
        lacks_baseline = self._cell(self._table.lacks_only_baseline)
        responses = {name: each.tables(sets) for name, each in self._criteria.items()}
        for index in range(len(sets)):
            frame = sets.completed(sets.draws[index], needed)
            block = self._block(index, frame)
            kind = self.variables[self._measure].type
            y = layout.by_visit({name: as_type(frame[name], kind) for name in names})
            values = np.where(is_failure, "" if kind == "text" else np.nan, self._cell(y))
            values = np.where(pd.isna(assigned), values, assigned)
            block[self._measure] = np.where(self._is_observed & ~lacks_baseline, original, values)
            if "BASE" in self.variables:
                base = (
                    y[:, 0]
                    if baseline is None
                    else _first_known(as_type(frame[baseline], "float"), layout.subject_of_row)
                )
                block |= self._derived(block[self._measure], base[self._subject])
            for name, tables in responses.items():
                model = self._criteria[name].model
                assert isinstance(model, ResponseModel)
                response = np.where(
                    self._is_analysed, self._cell(model.outcomes(next(tables), layout)), np.nan
                )
                block[name] = np.where(np.isnan(response), "", np.where(response == 1, "Y", "N")).astype(
                    object
                )
            yield self._with_baseline_rows(block) if "BASE" in block and not layout.first_visit else block

    def _derived(self, y: np.ndarray, base: np.ndarray) -> dict[str, np.ndarray]:
        change = {"AVAL": y - base, "CHG": y, "PCHG": base * y / 100}[self._measure]
        derived = {
            "AVAL": base + change,
            "CHG": change,
            "PCHG": 100 * change / np.where(base == 0, np.nan, base),
        }
        for name in (name for name in derived if name in self._part.dataset.frame and self._plan.visit):
            if kind_of(given := self._of_input(name)) == "number":  # The source's own value stands.
                known = given.to_numpy(dtype=float, na_value=np.nan)
                stands = ~np.isnan(known) if name == "AVAL" else np.isclose(known, derived[name])
                derived[name] = np.where(stands, known, derived[name])
        return derived | {"BASE": base, self._measure: y}


def _first_known(values: np.ndarray, subject_of_row: np.ndarray) -> np.ndarray:
    return np.asarray(pd.Series(values).groupby(subject_of_row).first(), dtype=float)
