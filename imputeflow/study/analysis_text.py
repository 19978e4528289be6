"""The methods' sentences on the analyses and their pooling."""

from collections.abc import Iterator

from imputeflow.plan.schema import Plan
from imputeflow.section import one_or_many
from imputeflow.study.pooled import Analyses
from imputeflow.wording import listed


def analysis_sentences(analyses: Analyses, plan: Plan) -> list[str]:
    return [*_of_the_models(analyses), *_of_the_pooling(analyses, plan), *_of_further_fits(analyses, plan)]


def _in_analysis(name: str, sentence: str) -> str:
    return f"In the analysis '{name}', {sentence[0].lower()}{sentence[1:]}"


def _of_the_models(analyses: Analyses) -> Iterator[str]:
    for name, analysis in analyses.root.items():
        yield _in_analysis(name, analysis.text) if len(analyses.root) > 1 else analysis.text
    for name, analysis in analyses.root.items():
        if analysis.counts and analysis.counts.sentence:
            yield _in_analysis(name, analysis.counts.sentence)


def _of_the_pooling(analyses: Analyses, plan: Plan) -> Iterator[str]:
    by_name = analyses.root
    pooled = [name for name, analysis in by_name.items() if analysis.imputed and "Rubin" not in analysis.text]
    large = [
        name
        for name in pooled
        if plan.analyses[name].df == "rubin" or by_name[name].presentation.has_large_sample_df
    ]
    if pooled:
        estimates = "Estimates from imputed sets" if len(pooled) < len(by_name) else "Estimates"
        df = "the degrees of freedom of Barnard and Rubin (1999)"
        if large == pooled:
            df = "his degrees of freedom for large samples"
        elif large:
            df += f"; {listed(list(map(repr, large)))} had Rubin's for large samples"
        yield f"{estimates} were pooled by Rubin's (1987) rules, with {df}."
    if any(analysis.presentation.holds_under_mar and not analysis.imputed for analysis in by_name.values()):
        yield "A mixed model of the observed data assumes that the other outcomes are missing at random."


def _of_further_fits(analyses: Analyses, plan: Plan) -> Iterator[str]:
    by_name = analyses.root
    if means := [
        repr(name) for name, each in by_name.items() if each.conditional_mean and each.conditional_mean.terms
    ]:
        yield (
            f"Beside {listed(means)}, each missing outcome was replaced by its conditional mean, with standard errors "
            "from the jackknife (Wolbers et al. 2022)."
        )
    for name, analysis in by_name.items():
        if analysis.subgroups:
            columns = one_or_many(plan.analyses[name].options["subgroups"])
            yield f"The analysis '{name}' was repeated within each level of {listed(columns)}."
    for name, analysis in by_name.items():
        if analysis.bootstrap and analysis.bootstrap.terms:
            yield (
                f"Beside '{name}', the variance over repeated trials came from "
                f"{plan.analyses[name].options['bootstrap']} bootstrap resamples, each imputed twice (von Hippel and "
                "Bartlett 2021)."
            )
    if any(analysis.as_observed and analysis.as_observed.terms for analysis in by_name.values()):
        yield "The analysis of the data as observed is given for comparison."
    if any(analysis.complete_case.terms for analysis in by_name.values()):
        yield "The fit to the complete cases is given for comparison."
