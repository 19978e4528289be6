"""The Kaplan-Meier curves of a trial's arms."""

from imputeflow.blocks import Plot
from imputeflow.figures import short
from imputeflow.study.sections.curves import curves_image
from imputeflow.trial.follow_up.summary import FollowUpSummary


def curves_plot(summary: FollowUpSummary, is_imputed: bool) -> Plot | None:
    if not (curves := summary.curves):
        return None
    unit = summary.time_unit or f"the unit of {summary.outcome}"
    time = f"{short(summary.endpoint, 80)}, in {short(unit, 40)}"
    alt = "Kaplan-Meier curves with the numbers at risk"
    image = curves_image(curves, time, "Share with no event", "At risk, as observed", alt)
    how = "pooled over the imputed sets" if is_imputed else "as observed"
    return Plot(image, f"Kaplan-Meier curves of all subjects, {how}, with pointwise 95% limits.")
