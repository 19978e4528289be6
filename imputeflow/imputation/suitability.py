"""The one check that the sets suit an analysis.

What the imputation model omits is imputed as if it had no effect, which pulls its estimate towards zero (Meng 1994).
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import name_some
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel, OutcomeModel, Predictors, spelled
from imputeflow.imputation.demands import (
    Demand,
    columns_of,
    is_interaction_or_power,
    is_linear,
    logged_column,
)
from imputeflow.imputation.spans import Spans, is_by_level
from imputeflow.plan.formula import Factor, Term, parse_formula, term_name


def omissions(assumed: Assumptions, demand: Demand, dataset: Dataset) -> list[Event]:
    """A logged event for each part of the analysis that the imputation models lack.

    An analysis that reads no imputed column gets none. The table may be incomplete.
    """
    checks = (_Check(assumed, each, dataset) for each in demand.by_cause)
    return list(dict.fromkeys(event for check in checks for event in check.events()))


@cache
def _parsed(text: str) -> Term:
    return parse_formula(f"y ~ {text}").terms[0]


def _main_effect(name: str) -> Term:
    return _parsed(f"`{name}`")


class _Check:
    def __init__(self, assumed: Assumptions, demand: Demand, dataset: Dataset) -> None:
        self.assumed, self.demand, self.frame = assumed, demand.within(assumed.by), dataset.frame
        self.labels = value_labels(dataset)
        self.known = {*assumed.columns, *assumed.left_out} & set(self.frame.columns)
        self.model_in_words = "the imputation model" if assumed.is_joint else "this column's model"

    @cached_property
    def spans(self) -> Spans:
        return Spans(self.frame, self.assumed.categorical, self.assumed.by, self.labels)

    def sources(self, names: Iterable[str]) -> set[str]:
        return {source for name in names for source in (name, *self.assumed.derived.get(name, ()))}

    def events(self) -> Iterator[Event]:
        used = self.sources(self.demand.columns)
        drawn = {name: model for name, model in self.assumed.models.items() if name in used}
        found = [event for name, model in drawn.items() for event in self._column_omissions(name, model)]
        if drawn:
            found += [*self._cluster_omissions(drawn), *self._subgroup_omissions(drawn)]
        for event in found:
            message = f"{self.demand.label} {event.message} {self.assumed.remedy}".strip()
            code = (
                event.code if event.code == "analysis_variable_omitted" else self.assumed.code or event.code
            )
            yield replace(event, code=code, message=message)

    def _outcome_of(self, model: ColumnModel) -> OutcomeModel | None:
        """The analysis's outcome model, if the column was weighted by it or drawn from it."""
        used = (self.assumed.outcomes[at] for at in (*model.outcomes, model.response_of) if at is not None)
        return next(filter(self._is_served_by, used), None)

    def _differs_in_subgroup(self, name: str, model: ColumnModel) -> bool:
        outcome = self._outcome_of(model)
        if outcome is None and name not in self.sources(columns_of(self.demand.response)):
            return False
        terms = (term for term in self.demand.subgroup_terms() if name not in columns_of(term) or outcome)
        responses = columns_of(self.demand.response)
        return all(
            self._holds(outcome or model, term) for term in terms if columns_of(term[-1:]) != responses[-1:]
        )

    def _is_served_by(self, outcome: OutcomeModel) -> bool:
        if not self.demand.formula:
            return False
        response = tuple(spelled((Factor(each.name, each.expression),)) for each in self.demand.response)
        is_same = outcome.response == response and outcome.family == self.demand.family
        return is_same or self.demand.response_in_full in outcome.serves

    def _nonlinear_kind(self, name: str) -> str | None:
        """The kind of analysis, if a regression of this column on its response would misdescribe the column."""
        demand = self.demand
        if demand.formula is None or name in self.sources(columns_of(demand.response)):
            return None
        if demand.family == "cox":
            return "a Cox model"
        if name not in self.sources(each for term in demand.covariate_terms for each in columns_of(term)):
            return None
        if demand.formula.trials or demand.family in ("count", "gamma", "zero_inflated"):
            return "a model of counts or amounts"
        return "a quantile regression" if demand.model == "quantile" else None

    def _column_omissions(self, name: str, model: ColumnModel) -> Iterator[Event]:
        demand, column = self.demand, None if self.assumed.is_joint else name
        outcome = self._outcome_of(model)
        held: Predictors = outcome or model
        terms = [*demand.covariate_terms, *((each,) for each in demand.strata), *demand.slopes]
        terms += [
            _main_effect(each)
            for each in demand.extra_columns
            if "`" not in each and each != model.cluster and outcome is None
        ]
        if outcome is None and demand.family == "cox":
            terms += [_main_effect(each) for each in columns_of(demand.response)]
        elif outcome is None:
            terms += [(each,) for each in demand.response]
        terms = [term for term in dict.fromkeys(terms) if set(columns_of(term)) <= self.known]

        used = {*self.assumed.columns, *self.assumed.by} - set(held.omits) | {model.cluster}
        used.update(*(columns_of(_parsed(each)) for each in held.terms))
        others = [each for term in terms for each in columns_of(term) if name not in self.sources([each])]
        absent = [
            each
            for each in dict.fromkeys(others)
            if each not in used and not self.spans.holds(self._terms_of(held, name), _main_effect(each))
        ]
        if absent:
            message = f"uses {name_some(absent)}, but {self.model_in_words} does not."
            yield Event("analysis_variable_omitted", column, message)
        reason = f" It could not be drawn compatibly: {model.obstacle}." if model.obstacle else ""
        if outcome is None and (kind := self._nonlinear_kind(name)):
            message = f"is {kind}, with which {self.model_in_words} agrees only roughly.{reason}"
            yield Event("analysis_term_omitted", column, message)
        if model.finds_own_terms:
            return
        for term in terms:
            is_own = outcome is None and name in self.sources(columns_of(term))
            if set(columns_of(term)) & set(absent) or (
                self._suits_own(term, name, model) if is_own else self._holds(held, term)
            ):
                continue
            is_product = is_interaction_or_power(term) or is_own or self.assumed.is_joint
            is_rough = not is_own and self._holds(
                held.model_copy(update={"terms": held.terms + model.curves}), term
            )
            how = "holds only roughly, as the data suggested it" if is_rough else "omits"
            message = f"has the term {term_name(term)}, which {self.model_in_words} {how}."
            if is_own:
                message += reason
            yield Event(
                "analysis_term_omitted" if is_product else "analysis_variable_omitted", column, message
            )
        weighted = [
            term
            for term in demand.weighted_terms()
            if set(columns_of(term)) <= self.known - set(absent)
            and name not in self.sources(columns_of(term))
            if outcome is None or set(columns_of(term)).isdisjoint(columns_of(demand.response))
        ]
        if demand.weights and not all(self._holds(held, term) for term in weighted):
            message = (
                f"is weighted by {demand.weights.name}, but {self.model_in_words} does not let its relations "
                "differ with the weights."
            )
            yield Event("weights_ignored", column, message)

    def _terms_of(self, held: Predictors, *without: str) -> list[Term]:
        skipped = {*held.omits, *without}
        columns = [name for name in self.assumed.columns if name not in skipped and "`" not in name]
        terms = [*map(_main_effect, columns), *map(_parsed, held.terms)]
        return [term for term in terms if set(columns_of(term)) <= self.known]

    def _holds(self, held: Predictors, term: Term) -> bool:
        columns, first = set(columns_of(term)), term[0]
        if spelled(term) in held.terms:
            return True
        if (
            len(term) == 1
            and columns <= set(self.assumed.columns) - set(held.omits)
            and self._is_plain(first)
        ):
            return True
        near = [each for each in self._terms_of(held) if set(columns_of(each)) <= columns]
        # A column that the model omits may be a sum of others, or another coding of one.
        is_used = columns <= {name for each in near for name in columns_of(each)}
        return self.spans.holds(near if is_used else self._terms_of(held), term)

    def _is_plain(self, factor: Factor) -> bool:
        """Whether the main effects of its columns are enough."""
        columns = factor.expression.columns
        if len(columns) == 1 and columns[0] in self.assumed.categorical:
            return True
        return is_linear(factor.expression.tree) and not is_by_level(factor, self.frame)

    def _suits_own(self, term: Term, name: str, model: ColumnModel) -> bool:
        """A term that reads the imputed column cannot predict it; the model suits it if it is linear in it."""
        rest = [factor for factor in term if not self._is_constant(factor)]
        if len(rest) != 1:
            return not rest
        factor = rest[0]
        if self._is_plain(factor) or (logged_column(factor) == name and model.on_log_scale):
            return True
        # A response that is cut or counted by level needs only the column's own distribution.
        is_response = factor in self.demand.response
        if is_response and factor.expression.is_condition(()):
            return True
        is_simple = len(factor.expression.columns) == 1 and not is_interaction_or_power((factor,))
        if model.has_any_scale and (is_simple or is_response) and not factor.categorical:
            return True
        own = [_parsed(each) for each in model.terms if name in columns_of(_parsed(each))]
        return self.spans.holds([*map(_main_effect, factor.expression.columns), *own], (factor,))

    def _is_constant(self, factor: Factor) -> bool:
        columns = factor.expression.columns
        return bool(self.assumed.by) and all(
            self.spans.is_constant(self.spans.frame[name]) for name in columns
        )

    def _cluster_omissions(self, drawn: dict[str, ColumnModel]) -> Iterator[Event]:
        cluster, assumed = self.demand.cluster, self.assumed
        if cluster is None or cluster not in self.known or cluster in assumed.by:
            return
        ignoring = [name for name, model in drawn.items() if not self._is_grouped_alike(model, cluster)]
        if ignoring and self.frame[cluster].duplicated().any():
            is_fixed = cluster in assumed.categorical and all(cluster not in drawn[n].omits for n in ignoring)
            how = "with a fixed effect for each group" if is_fixed else "as if they were unrelated"
            if all(drawn[name].cluster for name in ignoring):
                how = "in other groups"
                if self.demand.sampling_strata:
                    how += "; give each cluster a label of its own"
            message = f"groups rows by this column, but they were imputed {how} ({name_some(ignoring)})."
            yield Event("clustering_ignored", cluster, message)
        elif assumed.slopes is not None:
            for term in self.demand.slopes:
                held = [_parsed(each) for each in assumed.slopes]
                if spelled(term) not in assumed.slopes and not self.spans.holds(held, term):
                    message = (
                        f"has the random slope of '{term_name(term)}', which the imputation model omits."
                    )
                    yield Event("clustering_ignored", cluster, message)

    def _is_grouped_alike(self, model: ColumnModel, cluster: str) -> bool:
        ours = [*filter(None, [model.cluster]), *model.cluster_within]
        theirs = [cluster, *columns_of([*filter(None, [self.demand.sampling_strata])])]
        if ours == theirs or not ours or not {*ours, *theirs} <= self.known:
            return ours == theirs
        both = self.frame[list(dict.fromkeys([*ours, *theirs]))].drop_duplicates()
        return not (both.duplicated(ours).any() or both.duplicated(theirs).any())

    def _subgroup_omissions(self, drawn: dict[str, ColumnModel]) -> Iterator[Event]:
        where, subgroup = self.demand.where, self.demand.subgroup
        if unmet := [
            name for name in self.demand.subgroups if name not in (*self.assumed.subgroups, *self.assumed.by)
        ]:
            message = (
                f"has subgroups by {name_some(unmet)}, but the imputation gives the arms one effect in all."
            )
            yield Event("subgroup_ignored", None, message)
        if where is None or subgroup is None or not set(where.columns) <= set(self.frame.columns):
            return
        choosing = [
            name
            for name in subgroup.expression.columns
            if name not in self.assumed.subgroups and not self.spans.is_constant(self.spans.frame[name])
        ]
        is_chosen = choosing and not self.spans.is_constant(self.spans.evaluate(where) == 1)
        if is_chosen and not all(self._differs_in_subgroup(name, model) for name, model in drawn.items()):
            message = (
                f"takes a subgroup by {name_some(dict.fromkeys(choosing))}, but the imputation assumes the same "
                "relations in all rows."
            )
            yield Event("subgroup_ignored", None, message)
