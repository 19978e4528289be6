"""The methods paragraphs, written from the plan and from what was done."""

from collections.abc import Collection, Iterable, Iterator

from imputeflow import __version__
from imputeflow.errors import name_some
from imputeflow.missingness.result import Missingness
from imputeflow.plan.schema import Plan
from imputeflow.report import follow_up, methods_trial
from imputeflow.report.numbers import p_value
from imputeflow.study.multiplicity import Multiplicity
from imputeflow.study.results import Results
from imputeflow.study.steps import results_by_step
from imputeflow.tables import ResultTable

_OF_LARGE_SAMPLES = ("cmh", "rank", "log_rank", "kaplan_meier", "rmst")


def methods_blocks(
    results: Results, plan: Plan, only: Collection[str | None] = ()
) -> list[ResultTable | str]:
    """The whole plan's paragraphs. A table with no columns is a heading."""
    blocks: list[ResultTable | str] = []
    first_with: dict[str, str | None] = {}
    for name, own in ((name, own) for name, own in plan.parts().items() if not only or name in only):
        data, *others = methods_text(results.estimands[name] if name else results, own)
        if first_with.setdefault(data, name) != name:
            data = f"The subjects and their outcomes were those of the estimand '{first_with[data]}'."
        blocks += [*[ResultTable(f"Estimand: {name}", [])] * bool(name), data, *others]
    if isinstance(hypotheses := results_by_step(results).get("multiplicity"), Multiplicity):
        blocks += [*[ResultTable("Multiplicity", [])] * bool(plan.estimands), hypotheses.text]
    return blocks


def methods_text(results: Results, plan: Plan) -> list[str]:
    trial, missingness = results.trial, results.missingness
    assert missingness is not None
    data = methods_trial.population(trial, plan) if trial else _data(missingness, plan)
    if results.follow_up and plan.follow_up:
        data = follow_up.population(results.follow_up, plan.follow_up, plan.data.where)
    paragraphs: tuple[Iterable[str], ...] = (
        [*data, *_little(missingness)],
        methods_trial.strategies(trial, plan.by_visit, results.m > 0) if trial and plan.by_visit else (),
        _imputation(results, plan),
        _analyses(results, plan),
        methods_trial.sensitivity(results, plan),
    )
    return [text for sentences in paragraphs if (text := " ".join(filter(None, sentences)))]


def _data(missingness: Missingness, plan: Plan) -> Iterator[str]:
    rows, complete = missingness.rows, missingness.complete_rows
    yield f"The table had {rows:,} rows{f', from the rows in which {plan.data.where}' if plan.data.where else ''}."
    shares = {name: each.fraction for name, each in missingness.incomplete.items()}
    if not shares:
        yield "No value was missing."
        return
    most = max(shares, key=shares.__getitem__)
    yield (
        f"Values were missing in {len(shares)} of {len(missingness.columns)} variables, most often in "
        f"{most} ({shares[most]:.1%}), and {complete:,} rows ({complete / rows:.1%}) were complete."
    )


def _little(missingness: Missingness) -> Iterator[str]:
    if missingness.incomplete and (little := missingness.little).reason is None:
        shown = "< 0.001" if (little.p_value or 0) < 0.001 else f"= {p_value(little.p_value)}"
        yield (
            f"Little's (1988) test of missing completely at random gave χ² = {little.statistic:,.1f} on "
            f"{little.df:,} degrees of freedom (p {shown})."
        )


def _imputation(results: Results, plan: Plan) -> list[str]:
    if not results.m:
        return []
    settings = plan.imputation
    text = results.imputation.get("text", "")
    sentences = [text if isinstance(text, str) else " ".join(text)]
    if results.trial and plan.by_visit:
        sentences += methods_trial.imputation(results.trial, plan.by_visit, results)
    if results.follow_up and plan.follow_up:
        sentences += follow_up.assumptions(results.follow_up, plan.follow_up)
    if settings.exclude:
        sentences.append(f"Neither imputed nor used as a predictor: {name_some(settings.exclude, 30)}.")
    sentences.append(
        f"We drew {results.m:,} completed sets with imputeflow {__version__} (seed {results.seed})."
    )
    if settings.m == "auto":
        sentences.append(
            f"Sets were added until each estimate's Monte Carlo error was at most "
            f"{100 * settings.mc_error_target:g}% of its standard error, up to {settings.max_m:,} sets."
        )
    sentences.append(
        "Apart from any departure stated here, values were assumed to be missing at random given the "
        "variables in the imputation model; the data cannot confirm this."
    )
    return sentences


def _analyses(results: Results, plan: Plan) -> list[str]:
    analyses = results.analyses.root
    if not analyses:
        return []
    sentences = [
        f"In the analysis '{name}', {each.text[0].lower()}{each.text[1:]}" if len(analyses) > 1 else each.text
        for name, each in analyses.items()
    ]
    for name, each in analyses.items():
        if each.counts and (sentence := each.counts.sentence):
            sentences.append(f"In the analysis '{name}', {sentence[0].lower()}{sentence[1:]}")
    pooled = [name for name, each in analyses.items() if each.imputed and "Rubin" not in each.text]
    # The df of a test on counts or ranks are those of an infinite sample.
    large = [
        name
        for name in pooled
        if plan.analyses[name].df == "rubin" or analyses[name].model in _OF_LARGE_SAMPLES
    ]
    if pooled:
        df = (
            "his degrees of freedom for large samples"
            if large == pooled
            else "the degrees of freedom of Barnard and Rubin (1999)"
        )
        others = (
            f"; {methods_trial.listed(list(map(repr, large)))} had Rubin's for large samples"
            if large and large != pooled
            else ""
        )
        sentences.append(
            f"Estimates{' from imputed sets' * (len(pooled) < len(analyses))} were pooled by Rubin's (1987) "
            f"rules, with {df}{others}."
        )
    if any(each.model == "mmrm" and not each.imputed for each in analyses.values()):
        sentences.append(
            "A mixed model of the observed data assumes that the other outcomes are missing at random."
        )
    if means := [
        name for name, each in analyses.items() if each.conditional_mean and each.conditional_mean.terms
    ]:
        sentences.append(
            f"Beside {methods_trial.listed([repr(name) for name in means])}, each missing outcome was replaced by its "
            "conditional mean, with standard errors from the jackknife (Wolbers et al. 2022)."
        )
    for name, each in analyses.items():
        if columns := plan.analyses[name].options.get("subgroups") if each.subgroups else None:
            by = methods_trial.listed([columns] if isinstance(columns, str) else columns)
            sentences.append(f"The analysis '{name}' was repeated within each level of {by}.")
    for name in (name for name, each in analyses.items() if each.bootstrap and each.bootstrap.terms):
        sentences.append(
            f"Beside '{name}', the variance over repeated trials came from {plan.analyses[name].options['bootstrap']} "
            "bootstrap resamples, each imputed twice (von Hippel and Bartlett 2021)."
        )
    if any(each.as_observed and each.as_observed.terms for each in analyses.values()):
        sentences.append("The analysis of the data as observed is given for comparison.")
    if any(analysis.complete_case.terms for analysis in analyses.values()):
        sentences.append("The fit to the complete cases is given for comparison.")
    return sentences
