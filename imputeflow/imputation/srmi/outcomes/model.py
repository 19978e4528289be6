"""An outcome's model as columns of the predictor matrix: the analyses' terms, and those that help."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from imputeflow.imputation.srmi.clusters import Clustering
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.choice import KEY, Outcome
from imputeflow.imputation.srmi.outcomes.families import Equations
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.variables import Values, View
from imputeflow.numerics.likelihoods.cox import RiskSets, stratum_codes
from imputeflow.plan.formula import Term as FormulaTerm

_ROWS_PER_FEATURE = 10
_SAME_AS_RESPONSE = 0.97
# Prior SDs for a standardised column. They only keep a fit finite where the data cannot.
_FLAT, _ANALYSED, _AUXILIARY, _OF_SPREAD = 100.0, 10.0, 2.5, 0.5
_LOG_DISPERSION = -2.0, 2.5


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`added` are auxiliary columns and curves. `slopes` vary between the clusters, as the intercept does.

    A row with no response tells nothing of its covariates, and is left out. But `uses_imputed_response` where
    a part of the response may be known, or a later outcome tells of it.
    """

    outcome: Outcome
    design: PredictorMatrix
    analysed: Sequence[Term]
    added: Sequence[Term]
    spread_terms: Sequence[Term]
    clustering: Clustering | None = None
    slopes: Sequence[Term] = ()
    uses_imputed_response: bool = False
    # Rows that only repeat their cluster's response.
    repeats: np.ndarray | None = None

    @property
    def kind(self) -> int:
        return families.KINDS[self.outcome.family]

    @property
    def terms(self) -> list[Term]:
        return [*self.analysed, *self.added]

    def reads(self, name: str) -> bool:
        return any(name in term.sources for term in (*self.terms, *self.spread_terms))

    @cached_property
    def _seen(self) -> np.ndarray:
        values = self.outcome.values(Values(self.design.table).at())
        return values[~np.isnan(values)]

    @cached_property
    def levels(self) -> np.ndarray:
        """A category's, as the likelihood numbers them. A multinomial model's commonest comes first."""
        levels, counts = np.unique(self._seen, return_counts=True)
        return np.roll(levels, -counts.argmax()) if self.kind == families.MULTINOMIAL else levels

    @cached_property
    def standard(self) -> tuple[float, float]:
        """The centre and scale of a number."""
        return float(self._seen.mean()), float(self._seen.std())

    @property
    def has_levels(self) -> bool:
        kinds = families.LOGIT, families.PROBIT, families.MULTINOMIAL, families.CUMULATIVE
        return self.kind in kinds and self.outcome.trials is None

    @cached_property
    def has_smooth_errors(self) -> bool:
        """Next to a heap, or on a short scale, a residual only tells which value the row has."""
        counts = np.unique(self._seen, return_counts=True)[1]
        return self.kind == families.NUMBER and counts.max() < max(0.15 * counts.sum(), 3)

    def responses(self, view: View) -> np.ndarray:
        """As the likelihood takes them."""
        values = self.outcome.values(view)
        if self.kind == families.NUMBER:
            return (values - self.standard[0]) / self.standard[1]
        if self.has_levels:
            order = self.levels.argsort()
            ranks = order[self.levels.searchsorted(values, sorter=order).clip(max=len(order) - 1)]
            return np.where(np.isnan(values), np.nan, ranks)
        return values

    @cached_property
    def observed(self) -> tuple[np.ndarray, np.ndarray, RiskSets | None]:
        return self.data(Values(self.design.table).at())

    def data(self, view: View) -> tuple[np.ndarray, np.ndarray, RiskSets | None]:
        """The responses, their numbers of trials, and a Cox model's risk sets."""
        outcome, y = self.outcome, self.responses(view)
        y = y if self.repeats is None else np.where(self.repeats, np.nan, y)
        sizes = view.number(outcome.trials).copy() if outcome.trials else np.ones(len(y))
        if self.kind != families.HAZARD:
            return y, sizes, None
        strata = [view.evaluate(each) for each in outcome.strata]
        entry = view.number(outcome.entry) if outcome.entry else None
        return y, sizes, RiskSets(view.number(outcome.response[0]), y, entry, stratum_codes(strata, len(y)))

    @cached_property
    def first_rows(self) -> np.ndarray | None:
        """The rows that lack nothing of the analyses, if they are enough to give the chain its first parameters."""
        variables, y = self.design.table.variables, self.observed[0]
        names = {name for term in self.analysed for name in term.sources if not variables[name].condition}
        is_known = np.logical_and.reduce([~np.isnan(y), *(~np.isnan(variables[n].values) for n in names)])
        is_enough = _information(self.outcome, y[is_known]) >= 3 * self.equations.starts[1]
        has_levels = not self.has_levels or len(np.unique(y[is_known])) == len(self.levels)
        return np.flatnonzero(is_known) if is_enough and has_levels else None

    @cached_property
    def equations(self) -> Equations:
        """First the mean's. Then the spread's or the dispersion's and the zeros', or each further level's."""
        is_number = self.kind == families.NUMBER
        mean = [(0, 0.0, _FLAT if is_number else _ANALYSED)]
        for terms, sd in ((self.analysed, _ANALYSED), (self.added, _AUXILIARY)):
            mean += [(column, 0.0, _FLAT if is_number else sd) for term in terms for column in term.columns]
        spread = [(0, 0.0, _FLAT) if is_number else (0, *_LOG_DISPERSION)]
        spread += [(column, 0.0, _OF_SPREAD) for term in self.spread_terms for column in term.columns]
        zeros = [(column, centre, _AUXILIARY) for column, centre, _ in mean]
        others = len(self.levels) - 1 if self.has_levels else 0
        priors = {
            families.NUMBER: [mean, spread],
            families.COUNT: [mean, spread],
            families.ZERO_INFLATED: [mean, spread, zeros],
            families.MULTINOMIAL: [mean] * others,
            families.CUMULATIVE: [mean, *[[(0, 0.0, _ANALYSED)]] * others],
        }.get(self.kind, [mean])
        columns, centres, sds = np.array([each for equation in priors for each in equation]).T
        starts = np.cumsum([0, *map(len, priors)], dtype=np.int64)
        return Equations(starts, columns.astype(np.int64), centres.copy(), sds**-2.0)

    @cached_property
    def intercepts(self) -> np.ndarray:
        """Where each equation starts."""
        start, y = np.zeros(len(self.equations.starts) - 1), self.observed[0]
        if self.kind == families.CUMULATIVE:
            below = np.bincount(y[~np.isnan(y)].astype(np.intp)).cumsum()
            start[1:] = np.log(below[:-1] / (below[-1] - below[:-1]))
        if self.kind in (families.COUNT, families.ZERO_INFLATED):
            start[0] = np.log(np.nanmean(y))
        return start


def outcome_models(
    outcomes: Sequence[Outcome],
    choice: PredictorChoice,
    clustering: Clustering | None,
    twins: Mapping[str, Collection[str]],
) -> list[OutcomeModel]:
    design, models = choice.design, []

    def in_matrix(terms: Sequence[FormulaTerm]) -> list[Term]:
        return list(dict.fromkeys(t for each in terms for t in design.formula_terms(each, KEY) if t.width))

    outcomes = _with_copies_of_responses(outcomes, design)
    for number, outcome in enumerate(outcomes):
        analysed, own = in_matrix(outcome.terms), clustering if _has_effects(outcome, clustering) else None
        barred = frozenset().union(*(each.response_columns for each in outcomes[number:]))
        barred |= {clustering.column} if clustering and clustering.column else set()
        taken = {name for each in outcome.demands for name in each.columns}
        others = [
            term
            for term in choice.main_effects
            if term.width and term not in analysed and term.name not in taken
            if term.sources.isdisjoint(barred)
        ]
        others += _cluster_means(analysed, design, own) if own else []
        added = list(_auxiliary(outcome, others, analysed, design, twins))
        slopes = in_matrix(outcome.slopes) if own else []
        model = OutcomeModel(outcome, design, analysed, added, in_matrix(outcome.spread_terms), own, slopes)
        if clustering and clustering.are_constant(outcome.response_columns):
            model = replace(model, repeats=~np.isin(np.arange(design.table.row_count), clustering.first_rows))
        models.append(model)
    return [replace(model, uses_imputed_response=_tells_when_imputed(model, models)) for model in models]


def _has_effects(outcome: Outcome, clustering: Clustering | None) -> bool:
    """Rows that only split one subject's time at risk share no frailty that the data could show."""
    if (
        clustering is None
        or outcome.family == "multinomial"
        or clustering.are_constant(outcome.response_columns)
    ):
        return False
    if outcome.family != "cox":
        return True
    events = np.nan_to_num(outcome.values(Values(clustering.table).at()))
    return bool(np.bincount(clustering.numbers, events).max() > 1)


def _cluster_means(analysed: Sequence[Term], design: PredictorMatrix, clustering: Clustering) -> list[Term]:
    """Of the complete covariates, whose effects between the clusters may differ from those within."""
    found: list[Term] = []
    for term in analysed:
        if term.width == 1 and not design.table.is_incomplete(term.sources):
            own = term.features(Values(design.table).at())
            means = clustering.means(own)[clustering.numbers]
            if 0.01 < means.var() < 0.99 * own.var() and len(found) < clustering.count // 10:
                name = f"cluster mean of {term.name}"
                found.append(design.add(("mean", term), name, term.sources, partial(_in_rows, means)))
    return found


def _in_rows(values: np.ndarray, view: View) -> np.ndarray:
    return values[view.rows]


def _tells_when_imputed(model: OutcomeModel, models: Sequence[OutcomeModel]) -> bool:
    variables, columns = model.design.table.variables, model.outcome.response_columns
    if not model.design.table.is_incomplete(columns):
        return False
    is_made_of_parts = sum(not variables[name].derived for name in columns) > 1
    return is_made_of_parts or any(other.reads(name) for other in models for name in columns)


def _information(outcome: Outcome, y: np.ndarray) -> float:
    """The rows; or the events, or the rows outside the commonest level for each equation."""
    y = y[~np.isnan(y)]
    if outcome.family == "cox":
        return float(y.sum())
    if outcome.family in ("logistic", "probit", "multinomial") and not outcome.trials and len(y):
        counts = np.unique(y, return_counts=True)[1]
        return float(len(y) - counts.max()) / max(len(counts) - 1, 1)
    return len(y) / (2 if outcome.family == "zero_inflated" else 1)


def room_in(model: OutcomeModel) -> int:
    """For more features, at one for ten rows or events."""
    most = _information(model.outcome, model.observed[0]) / _ROWS_PER_FEATURE
    return int(most) - sum(term.width for term in model.terms)


def _auxiliary(
    outcome: Outcome,
    others: Sequence[Term],
    analysed: Sequence[Term],
    design: PredictorMatrix,
    twins: Mapping[str, Collection[str]],
) -> Iterator[Term]:
    """The terms most correlated with the response, while there is room. One of two twins is enough."""
    view = Values(design.table).at()
    y = outcome.values(view)
    room = _information(outcome, y) / _ROWS_PER_FEATURE - sum(term.width for term in analysed)
    if outcome.family == "cox":
        y = y - scipy.stats.rankdata(view.number(outcome.response[0]), nan_policy="omit") / len(y)
    read = {name for term in analysed for name in term.sources}
    if sum(term.width for term in others) > room:
        others = sorted(others, key=lambda term: -_correlation(term.standardised(view), y))
    for term in others:
        if term.width <= room and read.isdisjoint(twins.get(term.name, ())):
            room -= term.width
            read |= term.sources
            yield term


def _with_copies_of_responses(outcomes: Sequence[Outcome], design: PredictorMatrix) -> list[Outcome]:
    """The outcomes, with the columns that all but repeat a response counted as part of it.

    Given such a column, as a time in years beside one in days, the likelihood would say nothing of the covariates.
    """
    view, found = Values(design.table).at(), []
    for outcome in outcomes:
        taken = design.table.sources(outcome.covariates) | outcome.response_columns
        responses = [outcome.values(view), *map(view.number, outcome.response[:-1])]
        copies = {
            name
            for name, term in design.own.items()
            if name not in taken and term.width
            if any(_is_copy(term.standardised(view), y) for y in responses)
        }
        found.append(replace(outcome, response_columns=outcome.response_columns | copies))
    return found


def _is_copy(features: np.ndarray, y: np.ndarray) -> bool:
    """Ranks take long, so they are tried only where the values themselves are clearly correlated."""
    plain = _correlation(features, y)
    return plain > _SAME_AS_RESPONSE or (plain > 0.5 and _correlation(features, y, True) > _SAME_AS_RESPONSE)


def _correlation(features: np.ndarray, y: np.ndarray, by_rank: bool = False) -> float:
    """The multiple correlation, in up to 5,000 rows that have both."""
    known = np.flatnonzero(np.isfinite(features).all(axis=1) & np.isfinite(y))
    known = known[:: len(known) // 5000 + 1]
    if len(known) < features.shape[1] + 10:
        return 0.0
    x, y = features[known], y[known]
    if by_rank and x.shape[1] == 1:
        x, y = scipy.stats.rankdata(x, axis=0), scipy.stats.rankdata(y)
    x, y = x - x.mean(axis=0), y - y.mean()
    fitted = x @ np.linalg.lstsq(x, y)[0]
    return float(np.sqrt(fitted @ fitted / (y @ y))) if y.any() else 0.0
