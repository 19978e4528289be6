"""The sets of a time to an event, or of a count, as ADaM rows. A dropout keeps the observed row, with ANL01FL blank."""

from collections.abc import Iterator

import numpy as np

from imputeflow.study.recorded import RecordedPart
from imputeflow.trial.adam.rows import AdamRows, as_type
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.follow_up.summary import FollowUpSummary
from imputeflow.trial.follow_up.table import follow_up_of, outcome_of


class FollowUpRows(AdamRows):
    def __init__(self, part: RecordedPart) -> None:
        plan, summary = part.plan.endpoint, part.results.endpoint
        assert isinstance(plan, FollowUpPlan) and isinstance(summary, FollowUpSummary)
        self._keys, table = plan, follow_up_of(part.dataset, plan)
        everyone = np.arange(len(table.time))
        subject = np.append(everyone, table.dropout)
        is_analysed = np.arange(len(subject)) < len(everyone)
        order = self.sorted_rows(table.layout, subject, np.zeros_like(subject), is_analysed)
        subject, is_analysed = subject[order], is_analysed[order]
        is_observed = ~is_analysed | ~np.isin(subject, table.dropout)
        super().__init__(part, table.layout, subject, subject, is_analysed, is_observed)
        self._identify(plan.outcome if table.is_count else plan.time)
        self._copied = self._copy_columns(
            [*plan.strata, *filter(None, [plan.reason])], {"CNSR"} & {plan.outcome}
        )
        self._describe("AVAL", "float", self.how_drawn())
        if table.is_count:
            self._describe("FUTIME", "float", f"{plan.time} as observed, or else the planned end")
        else:
            self._describe(
                "CNSR", "integer", "0 for an event. A dropout who stays censored keeps the code, or has 1"
            )
        assumed = np.full(len(everyone), "", dtype=object)
        assumed[table.dropout] = table.assumptions(self._sets.model["options"]["after_dropout"])
        kinds, has_event = (
            np.full(len(everyone), "", dtype=object),
            table.gets_the_event(assumed[table.dropout]),
        )
        extremes = np.where(plan.direction.is_bad(has_event == 1), "WC", "BC")
        kinds[table.dropout] = np.where(np.isnan(has_event), "MI", extremes)
        assumed, kinds = (np.where(is_observed, "", each[subject]) for each in (assumed, kinds))
        self._put(
            "DTYPE", "text", kinds, "MI if drawn; WC or BC if assigned the subject's worst or best outcome"
        )
        methods = [each and summary.assumption_name(each).capitalize() for each in assumed.tolist()]
        self._put("IMPMETH", "text", methods, "The assumption used for this value")
        self._trace_source(np.array([summary.outcome] * len(subject), dtype=object))

    def blocks(self) -> Iterator[dict[str, np.ndarray]]:
        sets, plan = self._sets, self._keys
        for index in range(len(sets)):
            frame = sets.completed(
                sets.draws[index], list(dict.fromkeys([*self._copied, *plan.outcome_columns]))
            )
            time, flag = (
                np.where(
                    self._is_observed,
                    *(as_type(each[name], "float")[self._row] for each in (sets.dataset.frame, frame)),
                )
                for name in plan.outcome_columns
            )
            own = {"AVAL": flag, "FUTIME": time} if plan.count else {"AVAL": time, "CNSR": flag}
            own |= {"CNSR": 1 - outcome_of(flag, plan)} if plan.event else {}
            yield self._block(index, frame) | own
