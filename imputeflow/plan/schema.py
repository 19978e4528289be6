"""The whole plan."""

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
