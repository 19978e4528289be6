"""The methods paragraph's sentences on how a trial's outcomes were imputed."""

from collections.abc import Iterator

from imputeflow.trial.filling import Filling
from imputeflow.trial.visits.engines.recipients import LAST_VALUE
from imputeflow.wording import plural

_REFERENCE = "(Carpenter, Roger and Kenward 2013)"
_MEANING = {
    "washout": "washout: a regression of that visit on the baseline covariates in the reference arm",
    "washout_all_arms": "washout in all arms: a regression of that visit on the baseline covariates in the "
    "reference arm",
    "return_to_baseline": "return to baseline: the value under missing at random, moved by the mean baseline minus the "
    "arm's completed mean (Qu and Dai 2022)",
    "baseline_plus_noise": "the subject's baseline, plus an error from that visit's analysis of covariance",
    "retrieved_dropout": "retrieved dropouts",
    "copy_reference": "copy reference",
}
_METHODS = {
    "regression": "a regression in each arm{on}, fitted to the subjects who were observed after such an event",
    "pooled_arms": "one regression{on} with an intercept for each arm, fitted to the subjects who were observed after "
    "such an event",
    "shift": "a shift of each arm's mean after the event, within the imputation model",
    "shift_by_visit": "a shift of each arm's mean at each visit after the event, within the imputation model",
}


def describe_filling(filling: Filling) -> Iterator[str]:
    """From the counts, so that an assumption which governed no outcome is not claimed."""
    if not filling.assumptions:
        return
    totals = {name: sum(map(sum, by_arm.values())) for name, by_arm in filling.counts.items()}
    parts = [
        f"{count} were taken as missing at random"
        if name == "mar"
        else f"{count} followed {_MEANING.get(name, name.replace('_', ' ') + ' ' + _REFERENCE)}"
        for name, count in sorted(totals.items(), key=lambda item: item[0] == "mar")
    ]
    if parts:
        yield f"Of the {sum(totals.values())} imputed outcomes, {'; '.join(parts)}."
    predictors = [
        "the last value before the event" if name == LAST_VALUE else name for name in filling.predictors
    ]
    by_method: dict[tuple[str, bool], list[str]] = {}
    for each in filling.retrieved:
        if any(each.recipients.values()):
            by_method.setdefault((each.method, bool(each.failed)), []).append(each.visit)
    for (method, fell_back), visits in by_method.items():
        where = f"At {plural('visit', len(visits))} {', '.join(visits)}"
        how = _METHODS.get(method, method.replace("_", " ")).format(
            on=f" on {' and '.join(predictors)}" if predictors else ""
        )
        if fell_back:
            yield f"{where} an arm had too few retrieved dropouts, so all arms used the planned fallback: {how}."
        else:
            yield f"{where} the retrieved dropouts were used through {how}."
