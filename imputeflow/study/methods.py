"""The methods paragraphs, from the sentences that each result gives of what was done."""

from collections.abc import Iterable, Iterator, Mapping

from imputeflow import __version__
from imputeflow.blocks import Topic
from imputeflow.context import Context
from imputeflow.errors import name_some
from imputeflow.study.steps import ACROSS_ESTIMANDS, WITHIN_AN_ESTIMAND, results_by_step
from imputeflow.tables import ResultTable

_PARAGRAPHS = (
    (Topic.POPULATION, Topic.MECHANISM),
    (Topic.STRATEGIES,),
    (Topic.IMPUTATION_MODEL, Topic.ASSUMPTIONS, Topic.SETS),
    (Topic.DESCRIPTION, Topic.ANALYSES),
    (Topic.SENSITIVITY,),
    (Topic.OTHER,),
)


def methods_blocks(whole: Context) -> list[ResultTable | str]:
    """The whole plan's paragraphs. A table with no columns is a heading."""
    blocks: list[ResultTable | str] = []
    first_with: dict[str, str | None] = {}
    for part in whole.parts:
        data, *others = methods_text(part)
        if first_with.setdefault(data, part.name) != part.name:
            data = f"The subjects and their outcomes were those of the estimand '{first_with[data]}'."
        if part.name:
            blocks.append(ResultTable(f"Estimand: {part.name}", []))
        blocks += [data, *others]
    for result in results_by_step(whole.results, ACROSS_ESTIMANDS).values():
        if whole.estimands:
            blocks.append(ResultTable(result.heading, []))
        blocks += _paragraphs(result.to_methods(whole))
    return blocks


def methods_text(part: Context) -> list[str]:
    sentences: dict[Topic, Iterable[str]] = {}
    if part.results.m:
        text = part.results.imputation.get("text", "")
        sentences[Topic.IMPUTATION_MODEL] = [text] if isinstance(text, str) else text
        sentences[Topic.SETS] = _of_the_sets(part)
    for result in results_by_step(part.results, WITHIN_AN_ESTIMAND).values():
        sentences |= result.to_methods(part)
    return _paragraphs(sentences)


def _paragraphs(sentences: Mapping[Topic, Iterable[str]]) -> list[str]:
    paragraphs = (
        " ".join(sentence for topic in topics for sentence in sentences.get(topic, ()) if sentence)
        for topics in _PARAGRAPHS
    )
    return [text for text in paragraphs if text]


def _of_the_sets(part: Context) -> Iterator[str]:
    settings, results = part.plan.imputation, part.results
    if settings.exclude:
        yield f"Neither imputed nor used as a predictor: {name_some(settings.exclude, 30)}."
    yield f"We drew {results.m:,} completed sets with imputeflow {__version__} (seed {results.seed})."
    if settings.m == "auto":
        yield (
            f"Sets were added until each estimate's Monte Carlo error was at most "
            f"{100 * settings.mc_error_target:g}% of its standard error, up to {settings.max_m:,} sets."
        )
    yield (
        "Apart from any departure stated here, values were assumed to be missing at random given the "
        "variables in the imputation model; the data cannot confirm this."
    )
