"""The plan's `trial` and `sensitivity` sections."""

from imputeflow.plan.data import Level
from imputeflow.plan.section import Section


class TrialPlan(Section):
    subject: str
    visit: str
    outcome: str
    arm: str
    reference: Level
    covariates: tuple[str, ...] = ()


class SensitivityPlan(Section):
    deltas: dict[str, tuple[float, ...]] = {}
