"""An analysis repeated in each level of a baseline column, and the test that its effects are the same in all."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Fits
from imputeflow.analysis.further import Interaction, SubgroupLevel, Subgroups
from imputeflow.analysis.model import AnalysisModel
from imputeflow.analysis.pool import pool
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.plan.data import label
from imputeflow.plan.values import as_array
from imputeflow.pooling import joint
from imputeflow.pooling.fit import Term
from imputeflow.pooling.inference import table_record
from imputeflow.section import Key
from imputeflow.trial.order import stated_order

_MOST_LEVELS = 30
_IN_ONE_MODEL = "Each test is of the products of the column with the arm, in one model of all subjects."
_OF_LEVELS = "Each test compares the levels' own estimates."


class ArmsModel(AnalysisModel):
    """A model that compares arms. Where the plan lists `subgroups`, it is fitted again in each of their `levels`."""

    # Whether it is a regression on the trial's covariates, which can take a subgroup's product with the arm.
    is_regression: ClassVar[bool] = True
    # What the reader should know of the model that `modified_by` gives.
    interaction_note = ""
    dataset: Dataset
    terms: list[Term]
    levels: Mapping[str, Sequence[Any]]

    @abstractmethod
    def within(self, column: str, level: object) -> Self: ...

    @abstractmethod
    def modified_by(self, column: str) -> Self:
        """The model with the column and its product with the arm. Its terms are those products."""

    def leading_effects(self) -> list[str]:
        """Those that tables and plots show by subgroup."""
        return list(self.comparisons)

    def subgroups(self, fits: Fits) -> Subgroups:
        return fit_subgroups(self, fits)


def subgroup_levels(dataset: Dataset, name: str, key: Key) -> list[Any]:
    """As a table's arrays hold them, in their declared order, or that of their numeric twin, or else sorted."""
    levels = pd.unique(as_array(dataset.frame[name].dropna())).tolist()
    if len(levels) > _MOST_LEVELS:
        raise PlanError(
            f"'{name}' has {len(levels)} values. Group them in a column of at most {_MOST_LEVELS} levels.",
            (*key, "subgroups"),
        )
    declared = stated_order(dataset, name) or list(
        dataset.columns[name].levels if name in dataset.columns else ()
    )
    return sorted(
        levels,
        key=declared.index if set(levels) <= set(declared) else lambda each: (isinstance(each, str), each),
    )


def fit_subgroups(model: ArmsModel, fits: Fits) -> Subgroups:
    effects = [term for term in model.terms if term.role == "effect"]
    levels, interactions = [], list[Interaction]()
    for column, values in model.levels.items():
        found = [_refitted(fits, model.within(column, value)) for value in values]
        words = model.dataset.columns[column].value_labels if column in model.dataset.columns else {}
        levels += [
            _level(column, words.get(value, label(value)), each, effects, fits)
            for value, each in zip(values, found, strict=True)
        ]
        if len(values) < 2 or any(isinstance(each, str) for each in found) and not model.is_regression:
            reason = "It has one level." if len(values) < 2 else "A level has no fit."
            interactions.append(
                Interaction(column=column, terms=[term.label for term in effects], reason=reason)
            )
        elif model.is_regression:
            interactions += _products(column, _refitted(fits, model.modified_by(column)), effects, fits)
        else:
            interactions += (_differences(column, found, term) for term in effects)  # type: ignore[arg-type]
    text = _IN_ONE_MODEL + model.interaction_note if model.is_regression else _OF_LEVELS
    return Subgroups(leading=model.leading_effects(), levels=levels, interactions=interactions, text=text)


def _refitted(fits: Fits, variant: ArmsModel) -> Fits | str:
    """Or the reason why it cannot be fitted."""
    try:
        return fits.analysis.with_model(variant, contrasts={}).fit_each(fits.sets)
    except AnalysisError as error:
        return str(error)


def _other_covariance(fits: Fits, whole: Fits) -> str | None:
    own, usual = (each.analysis.model.covariance(each) for each in (fits, whole))
    return own.structure if own and usual and own.structure != usual.structure else None


def _level(column: str, level: str, fits: Fits | str, effects: Sequence[Term], whole: Fits) -> SubgroupLevel:
    if isinstance(fits, str):
        return SubgroupLevel(column=column, level=level, n=None, terms={}, reason=fits)
    terms = table_record(pool(fits).table.loc[[term.label for term in effects]])
    return SubgroupLevel(
        column=column,
        level=level,
        n=round(np.mean([fit.n for fit in fits])),
        terms=terms,
        reason=None,
        covariance=_other_covariance(fits, whole),
    )


def _products(column: str, fits: Fits | str, effects: Sequence[Term], whole: Fits) -> Iterator[Interaction]:
    """At each visit, for all arms together."""
    for visit in dict.fromkeys(term.visit for term in effects):
        labels = [term.label for term in effects if term.visit == visit]
        if isinstance(fits, str):
            yield Interaction(column=column, terms=labels, reason=fits)
        else:
            products = [term.label for term in fits[0].described if term.visit == visit]
            yield _interaction(column, labels, pool(fits).test(products), _other_covariance(fits, whole))


def _differences(column: str, levels: Sequence[Fits], term: Term) -> Interaction:
    """The levels hold other subjects, so their differences from the first have covariance diag(v_j) + v_1."""
    at = levels[0][0].terms.index(term.label)
    estimates = np.array([[fit.estimates[at] for fit in fits] for fits in levels]).T
    variances = np.array([[fit.variances[at] for fit in fits] for fits in levels]).T
    if not (variances > 0).all():
        return Interaction(column=column, terms=[term.label], reason="A level has no standard error.")
    names, differences = tuple(map(str, range(len(levels) - 1))), estimates[:, 1:] - estimates[:, :1]
    covariances = np.array([np.diag(each[1:]) + each[0] for each in variances])
    if len(estimates) == 1:
        return _interaction(column, [term.label], joint.f_test(names, differences[0], covariances[0], np.inf))
    return _interaction(column, [term.label], joint.d1(names, differences, covariances, np.inf))


def _interaction(
    column: str, terms: list[str], test: joint.JointTest, covariance: str | None = None
) -> Interaction:
    figures = {name: value for name, value in asdict(test).items() if name not in ("terms", "riv")}
    return Interaction(column=column, terms=terms, covariance=covariance, **figures)
