"""One entry of the plan's `analyses` section. Keys not listed here are the model's options."""

from imputeflow.plan.section import OpenSection


class AnalysisPlan(OpenSection):
    model: str = "linear"
    formula: str | None = None
