"""The step that a plan's `sensitivity` section asks for."""

from imputeflow.study.steps import Step
from imputeflow.trial.sensitivity.checks import check_section
from imputeflow.trial.sensitivity.explore import check_sensitivity, run_sensitivity
from imputeflow.trial.sensitivity.result import Sensitivity
from imputeflow.trial.sensitivity.variation import SENSITIVITY_STEP

STEP = Step(
    "sensitivity",
    SENSITIVITY_STEP,
    Sensitivity,
    lambda study: run_sensitivity(study.plan, study.sets, study.results.analyses.fits),
    check_plan=check_section,
    check=check_sensitivity,
    needs_sets=True,
)
