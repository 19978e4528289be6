"""The whole plan."""

from pydantic import ValidationInfo, field_validator

from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import DataPlan
from imputeflow.plan.gates import GatesPlan, NotifyPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.nonresponse import NonresponsePlan
from imputeflow.plan.section import Section
from imputeflow.plan.trial import SensitivityPlan, TrialPlan


class Plan(Section):
    name: str | None = None
    data: DataPlan
    expectations: str | None = None
    trial: TrialPlan | None = None
    imputation: ImputationPlan = ImputationPlan()
    analyses: dict[str, AnalysisPlan] = {}
    sensitivity: SensitivityPlan | None = None
    nonresponse: NonresponsePlan | None = None
    gates: GatesPlan | None = None
    notify: NotifyPlan | None = None

    @field_validator("nonresponse")
    @classmethod
    def _rows_are_subjects(
        cls, given: NonresponsePlan | None, info: ValidationInfo
    ) -> NonresponsePlan | None:
        if given is not None and getattr(info.data.get("trial"), "visit", None) is not None:
            raise ValueError(
                "This counts rows, and a long trial has one for each visit. Give it a plan of its own, on a "
                "table with one row for each subject."
            )
        return given
