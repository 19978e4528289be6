"""Which terms predict each column."""

from collections.abc import Iterable, Mapping, Sequence

from scipy import special

from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.demands import is_interaction_or_power
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.options import SrmiOptions
from imputeflow.imputation.srmi.relevance import Relevance
from imputeflow.imputation.srmi.survival import SurvivalTime
from imputeflow.imputation.srmi.transformations import has_every_value, transformations
from imputeflow.imputation.srmi.variables import Variable
from imputeflow.plan.formula import Factor, Formula, parse_formula, parse_formula_expression
from imputeflow.section import Key


class PredictorChoice:
    """Chooses each column's predictors. By default they are every other column, a survival time as its hazard, and
    the analyses' own terms.
    """

    def __init__(
        self, design: PredictorMatrix, formulas: Mapping[str, Formula], options: SrmiOptions
    ) -> None:
        self.design, self.table, self.formulas = design, design.table, formulas
        self.endpoints = self._endpoints(options)
        self.events: list[Event] = []
        self.most = options.max_predictors
        self._hazards = {endpoint: endpoint.terms(design) for endpoint in self.endpoints}
        covariates = {
            c for f in self.formulas.values() for t in f.terms for part in t for c in part.expression.columns
        }
        self._times = {name for each in self.endpoints for name in each.time.columns} - covariates
        self._times -= {name for each in self.endpoints for name in each.event.columns}
        interactions = self.parse(options.interactions, ("imputation", "interactions"))
        self.main_effects = self._with_hazards(list(design.own.values()))
        self._default = self._with_hazards([*design.own.values(), *interactions])
        self._essential = {*interactions, *(term for terms in self._hazards.values() for term in terms)}
        self._analysed = self.table.sources(
            name for formula in self.formulas.values() for name in formula.columns
        )
        # None stands for one that cannot be a predictor.
        self.transformed = {name: self._transformed(name) for name in self.formulas}
        self._analysis_terms = {name: self._nonlinear_terms(name) for name in self.formulas}
        self._declared = {
            name: self.declared(self.table.variables[name], texts, ("imputation", "predictors", given))
            for given, texts in options.predictors.items()
            for name in self.table.named(given, ("imputation", "predictors", given))
        }

    def _endpoints(self, options: SrmiOptions) -> list[SurvivalTime]:
        if options.survival is None:
            found = (SurvivalTime(*f.response) for f in self.formulas.values() if len(f.response) == 2)
            usable = set(self.table.variables).issuperset
            by_text = {(each.time.text, each.event.text): each for each in found}
            return [each for each in by_text.values() if usable((*each.time.columns, *each.event.columns))]
        key = ("imputation", "survival")
        parsed = [parse_formula_expression(self._quoted(text), key) for text in options.survival]
        for name in (*parsed[0].columns, *parsed[1].columns):
            self.table.named(name, key)
        self.table.check_levels(parsed[1])
        return [SurvivalTime(*parsed)]

    def _quoted(self, text: str) -> str:
        return f"`{text}`" if text in self.table.frame.columns and not text.isidentifier() else text

    def _with_hazards(self, terms: Sequence[Term]) -> list[Term]:
        replaced = [self.design.own[name] for name in self._times]
        added = [
            term
            for endpoint, hazard_terms in self._hazards.items()
            if any(self.design.own[name] in terms for name in endpoint.time.columns)
            for term in hazard_terms
        ]
        return list(dict.fromkeys(term for term in (*terms, *added) if term not in replaced))

    def _transformed(self, analysis: str) -> dict[Factor, Term | None]:
        design, formula, key = self.design, self.formulas[analysis], ("analyses", analysis, "formula")
        return {
            factor: design.formula_terms((factor,), key)[0] if has_every_value(factor, design) else None
            for factor in transformations(formula, design)
            if (factor,) not in formula.terms or not is_interaction_or_power((factor,))
        }

    def _nonlinear_terms(self, analysis: str) -> list[Term]:
        return [*filter(None, self.transformed[analysis].values())] + [
            term
            for each in self.formulas[analysis].terms
            if is_interaction_or_power(each)
            and all(name in self.table.variables for factor in each for name in factor.expression.columns)
            for term in self.design.formula_terms(each, ("analyses", analysis, "formula"))
        ]

    def parse(self, texts: Iterable[str], key: Key) -> list[Term]:
        """The terms for these column names, or for terms as a formula spells them."""
        terms: list[Term] = []
        for text in texts:
            if text in self.table.frame.columns or text.isidentifier():
                terms += [self.design.own[name] for name in self.table.named(text, key)]
            else:
                for each in parse_formula(f"y ~ {text}", key).terms:
                    terms += self.design.formula_terms(each, key)
        return terms

    def declared(self, target: Variable, texts: Iterable[str], key: Key) -> list[Term]:
        terms = self._with_hazards(self.parse(texts, key))
        barred = self.barred(target)
        for term in terms:
            if term.sources & barred:
                raise PlanError(
                    f"'{term.name}' depends on '{target.name}', so it cannot predict it. Remove it.", key
                )
        return [term for term in terms if term.width]

    def barred(self, target: Variable) -> set[str]:
        """The columns that cannot predict the target: itself, and those whose skip pattern depends on it."""
        barred, count = {target.name}, 0
        while len(barred) > count:
            count = len(barred)
            barred |= {
                name
                for name, other in self.table.variables.items()
                if other.condition and self.table.sources(other.condition.columns) & barred
            }
        return barred

    def is_declared(self, target: Variable) -> bool:
        return target.name in self._declared

    def candidates(self, target: Variable, is_weighted: bool) -> list[Term]:
        """An analysis's terms predict its own columns. They predict any other that helps to impute its response,
        unless that one `is_weighted` by an outcome's likelihood."""
        if target.name in self._declared:
            return self._declared[target.name]
        terms = list(self._default)
        for analysis, formula in self.formulas.items():
            is_incomplete = self.table.is_incomplete(
                name for each in formula.response for name in each.columns
            )
            if target.name in self.table.sources(formula.columns) or (is_incomplete and not is_weighted):
                terms += self._analysis_terms[analysis]
                self._essential.update(self._analysis_terms[analysis])
                # The indicators of C(arm) span the number that codes it.
                coded = [self.design.own[each.column] for each in self.transformed[analysis] if each.column]
                terms = [term for term in terms if term not in coded]
        barred = self.barred(target)
        if target.condition:
            # Among the rows that are asked, a two-level gate is constant.
            gates = [name for name in target.condition.columns if name in self.table.variables]
            if (
                len(gates) == len(target.condition.columns) == 1
                and self.table.variables[gates[0]].column.type == "binary"
            ):
                barred |= {gates[0]}
        return [term for term in dict.fromkeys(terms) if term.width and term.sources.isdisjoint(barred)]

    def screened(self, target: Variable, terms: list[Term], rows: int, relevance: Relevance) -> list[Term]:
        """Screening starts at `max_predictors`, or when the features exceed half the observed `rows`.

        The analyses' variables stay. The rest are ranked by the z score of their correlation with the column
        or with its missingness. Without `max_predictors`, those stay that chance would match only once, up
        to one feature for three rows: the best of many weak ones would fit noise.
        """
        width = sum(term.width for term in terms)
        is_crowded = width > max(rows / 2, 1)
        if target.name in self._declared or not (is_crowded or len(terms) > (self.most or len(terms))):
            return terms
        score = dict(zip(terms, relevance.of(target, terms), strict=True))
        stays = {term: term in self._essential or term.sources <= self._analysed for term in terms}
        threshold = 0.0 if self.most or width <= rows - 3 else -special.ndtri(0.5 / width)
        kept: list[Term] = []
        room = max(rows / 3, 1)
        for term in sorted(terms, key=lambda term: (not stays[term], -score[term])):
            has_room = len(kept) < (self.most or len(terms)) and term.width <= room
            if stays[term] or (has_room and score[term] >= threshold):
                kept.append(term)
                room -= term.width
        if len(kept) < len(terms):
            message = "Screening left out its weakest predictors; the record lists those that stay."
            self.events.append(Event("predictors_screened", target.name, message, len(terms) - len(kept)))
        return kept
