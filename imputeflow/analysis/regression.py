"""What the models with a formula share: their design, weights, robust errors and margins."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from imputeflow.analysis import propensity
from imputeflow.analysis.balance import SetBalance
from imputeflow.analysis.margin_variance import with_margins
from imputeflow.analysis.margins import SCALES, Margin, MarginPlan, MarginScale, consequences_of
from imputeflow.analysis.model import AnalysisModel, Comparators, Request, SecondFitInput
from imputeflow.analysis.predictors import Predictor
from imputeflow.analysis.propensity import Propensity, Weighting
from imputeflow.analysis.survey import Linearised, Replicated, Survey
from imputeflow.analysis.variance import Clustered, Robust, Scores, Variance
from imputeflow.data.kinds import kind_of
from imputeflow.errors import (
    AnalysisError,
    DataError,
    ImputeflowError,
    PlanError,
    name_rows,
    name_some,
    require_columns,
)
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.design import Design, Matrix, design_for
from imputeflow.numerics.solve import Basis
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.expression import GROUPED_BINOMIAL, Expression
from imputeflow.plan.formula import Factor, parse_formula, parse_formula_expression, term_name
from imputeflow.plan.formula import Term as FormulaTerm
from imputeflow.plan.propensity import PropensityPlan
from imputeflow.plan.survey import SurveyPlan
from imputeflow.pooling.fit import Fit, Link, Term
from imputeflow.section import Section


class RegressionOptions(Section):
    """Weights are taken as sampling weights, with robust errors, unless `robust` is false."""

    weights: str | None = None
    robust: bool | None = None
    cluster: str | None = None
    survey: SurveyPlan | None = None
    margins: dict[str, MarginPlan] = {}


class WeightingOptions(RegressionOptions):
    propensity: PropensityPlan | None = None


class FormulaModel(AnalysisModel):
    Options: ClassVar[type[Section]] = RegressionOptions
    title: ClassVar[str]
    example: ClassVar[str] = "y ~ x + z"
    # Which of "Surv", "offset", "strata", "cbind" and "random" the formula may hold.
    allows: ClassVar[tuple[str, ...]] = ("offset",)
    # Thresholds or a baseline hazard stand in for the intercept, so the formula cannot remove it.
    absorbs_intercept: ClassVar[bool] = False
    # None where a row's mean is not a function of one linear predictor.
    link: Link | None = "identity"
    # Whether it overrides `fit_with_predictor`.
    has_margins: ClassVar[bool] = False
    # Whether its errors are a sandwich whatever the options say.
    is_always_robust: ClassVar[bool] = False
    # What to use in place of (1 | group).
    clustering: ClassVar[str] = "`cluster: {}` for robust standard errors"

    def __init__(self, request: Request, options: Any) -> None:
        self.options, self.key = options, request.key
        formula_key = (*request.key, "formula")
        if request.formula is None:
            raise PlanError(f"This model needs a formula, such as '{self.example}'.", formula_key)
        self.formula = formula = parse_formula(request.formula, formula_key)
        require_columns(formula.columns, request.dataset.frame.columns, formula_key)
        self._check_forms(formula_key)
        self.response = [self.factor_of(expression) for expression in formula.response]
        self.offsets = [self.factor_of(expression) for expression in formula.offsets]
        self.strata = [self.factor_of(expression, categorical=True) for expression in formula.strata]
        self.propensity = self._propensity(request)
        errors = self._choose_variance(request)
        has_intercept = formula.intercept or self.absorbs_intercept
        self.sides: dict[str, Sequence[FormulaTerm]] = {
            "fixed": [(), *formula.terms] if has_intercept else list(formula.terms)
        }
        if not formula.terms and (not has_intercept or "strata" in self.allows):
            raise PlanError(
                f"The formula has no term to estimate. Write it as '{self.example}'.", formula_key
            )
        self.others = [*self.response, *self.offsets, *filter(None, [self.weights, self.cluster])]
        self.others += [self.factor_of(each) for each in (formula.entry, formula.trials) if each]
        self.others += self.strata
        self.text = self.title + (f", weighted by {self.weights.name}" if self.weights else "")
        if self.propensity:
            self.sides[propensity.SIDE] = [(), *self.propensity.formula.terms]
            self.others.append(self.propensity.exposure)
            self.text += f", with {self.propensity.text}"
            errors = errors.replace(", with ", ", and ", 1) + " that allow for the weights' estimation"
        self.text += errors
        self.margins = self._margins(request)

    def _propensity(self, request: Request) -> Propensity | None:
        if (plan := getattr(self.options, "propensity", None)) is None:
            return None
        key = (*self.key, "propensity")
        if getattr(self.options, "robust", None) is False:
            raise PlanError("Propensity weights need robust errors. Remove this key.", (*self.key, "robust"))
        if getattr(self.options, "firth", False):
            raise PlanError(
                "Firth's penalty does not go with propensity weights. Remove one of the two.", key
            )
        if self.formula.trials or self.formula.entry:
            form = "cbind()" if self.formula.trials else "Surv(start, stop, event)"
            raise PlanError(f"A propensity is a subject's. Give one row for each, in place of {form}.", key)
        return Propensity(plan, self.formula, request.dataset, key)

    @property
    def margin_scale(self) -> MarginScale:
        return SCALES[self.link or "identity"]

    def _margins(self, request: Request) -> dict[str, Margin]:
        plans, key = getattr(self.options, "margins", {}), (*self.key, "margins")
        self._margins_columns: list[str] = []
        if not plans:
            return {}
        if not self.has_margins:
            raise PlanError("Margins need a linear, logistic, count, Cox, GEE or mixed model.", key)
        if self.formula.trials or self.formula.entry:
            form = "cbind()" if self.formula.trials else "Surv(start, stop, event)"
            raise PlanError(f"Margins average over subjects. Give a row for each, in place of {form}.", key)
        factors = [*(factor for term in self.formula.terms for factor in term), *self.offsets, *self.strata]
        found = {
            name: consequences_of(each, factors, request.dataset, (*key, name))
            for name, each in plans.items()
        }
        self._margins_columns = [name for each in found.values() for name in each.columns]
        observed = table_of(request.dataset, self.columns)
        if request.where is not None:
            rows = table_of(request.dataset, request.where.columns).select(request.where)
            observed.selected = rows.selected if not rows.undecided else observed.selected
        return {
            name: Margin(name, plan, factors, found[name], observed, self.margin_scale, (*key, name))
            for name, plan in plans.items()
        }

    def _choose_variance(self, request: Request) -> str:
        """Returns what the methods text says of it."""
        self.weights = self.option_column(request, "weights")
        self.cluster = self.option_column(request, "cluster", categorical=True)
        robust, survey = (getattr(self.options, option, None) for option in ("robust", "survey"))
        if self.cluster and robust is False:
            raise PlanError("`cluster` asks for robust errors. Remove one of the two.", (*self.key, "robust"))
        needs_sandwich = self.weights or self.cluster or survey or self.propensity or self.is_always_robust
        self.robust: bool = bool(needs_sandwich) if robust is None else robust
        self.variance = Clustered(self.cluster) if self.cluster else Robust() if self.robust else Variance()
        if survey is None:
            clustered = f" clustered by {self.cluster.name}" if self.cluster else ""
            return f", with robust standard errors{clustered}" if self.robust else ""
        if self.weights or self.cluster or robust is not None:
            problem = "It replaces the analysis's `weights`, `cluster` and `robust`. Remove those."
            raise PlanError(problem, (*self.key, "survey"))
        kind = Replicated if survey.replicates else Linearised
        self.variance = variance = kind(survey, request.dataset.frame, (*self.key, "survey"))
        if survey.weights:
            self.weights = Factor(survey.weights, parse_formula_expression(f"`{survey.weights}`"))
        return f", with {variance.text}"

    @property
    def columns(self) -> Sequence[str]:  # type: ignore[override]
        named = (name for factor in self.others for name in factor.expression.columns)
        design = self.variance.columns if isinstance(self.variance, Survey) else ()
        confounders = self.propensity.formula.columns if self.propensity else ()
        return tuple(
            dict.fromkeys([*self.formula.columns, *named, *confounders, *design, *self._margins_columns])
        )

    @property
    def factors(self) -> list[Factor]:
        in_terms = (factor for terms in self.sides.values() for term in terms for factor in term)
        return list(dict.fromkeys([*self.others, *in_terms]))

    @property
    def expressions(self) -> Sequence[Expression]:  # type: ignore[override]
        return [factor.expression for factor in self.factors]

    def _check_forms(self, key: tuple[str | int, ...]) -> None:
        formula = self.formula
        instead = self.clustering.format(formula.random and formula.random.group)
        for form, used, remedy in (
            (
                "Surv",
                len(formula.response) == 2,
                "Surv() needs `model: cox`, `kaplan_meier` or `cumulative_incidence`.",
            ),
            ("cbind", formula.trials, "cbind() needs `model: logistic`."),
            ("strata", formula.strata, "strata() needs `model: cox`."),
            ("random", formula.random, f"This model takes no random effects. Use {instead}."),
            ("offset", formula.offsets, "This model takes no offset()."),
        ):
            if used and form not in self.allows:
                raise PlanError(remedy, key)
            if not used and form in self.allows and form in ("Surv", "random"):
                raise PlanError(f"This model needs a formula of the form '{self.example}'.", key)
        if any(len(term) == 1 and term[0].name == formula.response[0].text for term in formula.terms):
            raise PlanError(f"'{formula.response[0].text}' is on both sides. Take it off the right.", key)

    @staticmethod
    def factor_of(expression: Expression, categorical: bool = False) -> Factor:
        return Factor(expression.text, expression, categorical)

    def option_column(self, request: Request, option: str, categorical: bool = False) -> Factor | None:
        text, key = getattr(self.options, option, None), (*request.key, option)
        if text is None:
            return None
        known = request.dataset.frame.columns
        expression = parse_formula_expression(f"`{text}`" if text in known else text, key)
        require_columns(expression.columns or [text], known, key)
        return self.factor_of(expression, categorical)

    def require_order(self, request: Request, factor: Factor, option: str) -> bool:
        """Words are otherwise sorted by the alphabet, which puts Week 10 before Week 2 and high below low.

        Two words pass. Returns whether their order was declared.
        """
        if factor.column is None:
            table = table_of(request.dataset, factor.expression.columns)
            values, column = pd.Series(table.evaluate(factor.expression)), None
            remedy = "Give numbers in place of its words, as in ifelse(x > 1, 2, 1)."
        else:
            values, column = request.dataset.frame[factor.column], request.dataset.columns.get(factor.column)
            remedy = (
                "Declare it with `type: ordinal` and its `levels`, or make it an ordered pandas category."
            )
        is_declared = getattr(values.dtype, "ordered", False) or (column and column.type == "ordinal")
        if is_declared or kind_of(values) in ("number", "date", "boolean"):
            return True
        if values.nunique() > 2:
            raise PlanError(f"The levels of '{factor.name}' have no order. {remedy}", (*request.key, option))
        return False

    def weighed(self, table: Table) -> Table:
        """A row of weight 0 takes no part, and does not count towards the df, as in R's lm."""
        if self.weights is None:
            return table
        weightless = table.evaluate(self.weights.expression) == 0
        return replace(table, selected=table.selected & ~weightless) if weightless.any() else table

    def design(self, table: Table) -> Design:
        design = design_for(self.weighed(table), self.sides, self.others)
        if not len(design.rows):
            empty = [name for name in self.columns if pd.isna(table.values[name]).all()]
            remedy = (
                f"Nothing is observed in {name_some(empty)}."
                if empty
                else "Check `where`, `weights` and `exclude`."
            )
            raise AnalysisError(f"No row has a value for every column of the model. {remedy}")
        if isinstance(self.variance, Survey):
            self.variance.read(table, design)
        self._fit_propensity(design)
        return design

    def _fit_propensity(self, design: Design) -> None:
        if self.propensity:
            design.cache[Weighting] = self.propensity.weighting(design, self.sampling_weights(design))

    def weighting(self, design: Design) -> Weighting | None:
        return design.cache[Weighting] if self.propensity else None

    def reweighted(self, design: Design, weights: np.ndarray) -> Design:
        """With other sampling weights, and the propensities that follow from them."""
        other = copy(design)
        other.values = design.values | {cast(Factor, self.weights): weights}
        other.cache = dict(design.cache)
        self._fit_propensity(other)
        return other

    def sandwich(self, design: Design, inverse: np.ndarray, scores: Scores, scale: Any = 1) -> np.ndarray:
        """The covariance by this analysis's variance, with what the estimation of any propensity weights adds."""
        if weighting := self.weighting(design):
            return self.variance.covariance(design, inverse, lambda: weighting.corrected(scores()), scale)
        return self.variance.covariance(design, inverse, scores, scale)

    def fit(self, table: Table) -> Fit:
        design = self.design(table)
        doubts = self.variance.check(design, self.sides["fixed"])
        fit = self._with_margins(table, design)
        if isinstance(self.variance, Replicated):
            covariance = self.variance.refitted(
                design,
                fit.estimates,
                lambda weights: self._with_margins(table, self.reweighted(design, weights)).estimates,
            )
            fit = replace(fit, covariance=covariance, contrast_df=None)
        events = (*design.events, *doubts, *self._event_level(design))
        if self.propensity and (weighting := self.weighting(design)):
            events += tuple(self.propensity.events(design, weighting))
            fit = replace(fit, balance=self.propensity.balance(design, weighting))
        return replace(fit, events=(*events, *fit.events)) if events else fit

    def review(self, fits: Sequence[Fit]) -> Iterable[Event]:
        return SetBalance.over([fit.balance for fit in fits]).events() if self.propensity and fits else ()

    def _with_margins(self, table: Table, design: Design) -> Fit:
        if not self.margins:
            return self.fit_design(design, design.matrices["fixed"])
        fit, predictor = self.fit_with_predictor(design)
        weighting = self.weighting(design)
        weights = weighting.target_weights if weighting else self.row_weights(design)
        margins = self.margins.values()
        averages = [each for margin in margins for each in margin.averages(predictor, table, design, weights)]
        terms = [term for margin in margins for term in margin.terms]
        return with_margins(fit, terms, averages, predictor, design, self.variance, weighting)

    def fit_with_predictor(self, design: Design) -> tuple[Fit, Predictor]:
        raise NotImplementedError

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        return {"complete_case": lambda: self.fit_some(observed, observed)}

    def fit_some(self, some: Table, observed: Table) -> Fit:
        """Without a factor's reference level, its terms would keep their names and mean something else."""
        design = self.design(some)
        for factor in design.with_reference:
            if design.levels[factor][0] != Design(self.weighed(observed), {}, [factor]).levels[factor][0]:
                raise AnalysisError(
                    f"None of the rows that it can use has the reference level of '{factor.name}'. Choose a "
                    "commoner one, as in C(arm, reference='placebo')."
                )
        return self.fit(some)

    @property
    def bases(self) -> dict[str, list[float]]:
        return {each.basis: list(each.fixed) for each in self.factors if each.basis and each.fixed}

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        """The same fit, for statsmodels."""
        return None

    def second_fit(self, table: Table) -> SecondFitInput | None:
        return self.second_fit_input(self.design(table))

    def twin_of(self, design: Design, kind: str, **more: Any) -> SecondFitInput:
        return SecondFitInput(kind, {"y": self.outcome(design), "x": design.matrices["fixed"].values} | more)

    @abstractmethod
    def fit_design(self, design: Design, x: Matrix) -> Fit: ...

    @abstractmethod
    def outcome(self, design: Design) -> Any:
        """The response as this model needs it, or a DataError."""

    def terms(self, design: Design) -> list[Term]:
        terms = []
        described = zip(
            design.matrices["fixed"].names,
            design.parts["fixed"],
            design.described_parts("fixed"),
            strict=True,
        )
        for name, factors, parts in described:
            columns = tuple(
                dict.fromkeys(each for factor, _ in factors for each in factor.expression.columns)
            )
            effect = Term(name, "effect", self.scale, columns=columns, parts=parts)
            terms.append(effect if parts else Term(name, "nuisance"))
        return terms

    def description(self, design: Design) -> Fit:
        """A fit without its numbers. Sets that share a design share this too."""
        if Fit not in design.cache:
            coding, none = design.coding(self.offsets) if self.link else None, np.empty(0)
            more = {
                "groups": design.matrices["fixed"].groups,
                "link": self.link,
                "coding": coding,
                "ratio": self.ratio,
            }
            design.cache[Fit] = Fit.of(self.terms(design), none, none, none, len(design.rows), **more)
        return design.cache[Fit]

    def result(
        self, design: Design, estimates: np.ndarray, covariance: np.ndarray, df: Any, **more: Any
    ) -> Fit:
        df = np.full(len(estimates), df, dtype=float)
        return replace(self.description(design), estimates=estimates, covariance=covariance, df=df, **more)

    def check(self, observed: Table) -> Sequence[str] | None:
        """Observed cells are checked as they are; terms are foreseen with the gaps filled by copies."""
        observed = self.weighed(observed)
        gaps = {name: pd.isna(values) for name, values in observed.values.items()}
        for factor in (*self.others, *(factor for term in self.formula.terms for factor in term)):
            alone = Design(observed, {}, [factor])
            if factor == self.weights:
                self.sampling_weights(alone)
            if factor in self.offsets:
                self.numbers(alone, factor)
        if len((responses := Design(observed, {}, self.response)).rows):
            self.outcome(responses)
        copied = {name: values.copy() for name, values in observed.values.items()}
        for name, values in copied.items():
            if not gaps[name].all():
                values[gaps[name]] = np.resize(values[~gaps[name]], gaps[name].sum())
        selected = observed.selected | (observed.undecided > 0)
        try:
            filled = replace(observed, values=copied, selected=selected, cache={}, observed=observed.values)
            design = self.design(filled)
        except ImputeflowError:
            if observed.undecided or any(each.any() for each in gaps.values()):
                return None
            raise
        x = design.matrices["fixed"]
        incomplete = [
            name
            for term in self.sides["fixed"]
            if any(gaps[column].any() for factor in term for column in factor.expression.columns)
            for name in x.groups.get(term_name(term), ())
        ]
        Basis((complete := x.without(incomplete)).values, complete.names)
        margins = (term.label for margin in self.margins.values() for term in margin.terms)
        return None if observed.undecided else (*self.description(design).terms, *margins)

    def numbers(self, design: Design, factor: Factor) -> np.ndarray:
        if factor in design.levels:
            raise DataError(
                f"'{factor.name}' holds categories where {self.title} needs numbers. Choose another "
                "model (logistic, ordinal, multinomial, proportion), or another column."
            )
        return design.values[factor]

    def indicator(self, design: Design, factor: Factor) -> np.ndarray:
        """0 and 1 as they are, or the second of two levels as 1."""
        values = design.values[factor]
        if ((values != 0) & (values != 1)).any():
            remedy = f"Say which value is the event, as in {factor.name} == 2."
            are_shares = values.min() >= 0 and values.max() <= 1
            raise DataError(
                f"'{factor.name}' must hold 0 and 1, or two levels. {GROUPED_BINOMIAL if are_shares else remedy}"
            )
        if len(design.levels.get(factor, "no")) == 1:
            raise AnalysisError(
                f"'{factor.name}' has one level in the rows analysed. Say which level is the event, "
                f"as in {factor.name} == 'yes'."
            )
        return values.astype(float)

    def _event_level(self, design: Design) -> tuple[Event, ...]:
        if (factor := self.response[-1]).categorical or factor not in design.levels:
            return ()
        message = (
            f"The second of the two levels of '{factor.name}' counts as the event. "
            f"To choose, write {factor.name} == 'level' in the formula."
        )
        return (Event("event_level", factor.column, message),)

    def offset(self, design: Design) -> Any:
        return sum(self.numbers(design, factor) for factor in self.offsets)

    @property
    def is_weighted(self) -> bool:
        return bool(self.weights or self.propensity)

    def row_weights(self, design: Design) -> np.ndarray | None:
        """The sampling weights, times any propensity weights."""
        weighting = self.weighting(design)
        return weighting.weights if weighting else self.sampling_weights(design)

    def weights_or_ones(self, design: Design) -> np.ndarray:
        weights = self.row_weights(design)
        return np.ones(len(design.rows)) if weights is None else weights

    def sampling_weights(self, design: Design) -> np.ndarray | None:
        if self.weights is None:
            return None
        weights = self.numbers(design, self.weights)
        if (weights < 0).any():
            raise DataError(
                f"The weight '{self.weights.name}' is below 0 in {name_rows(design.rows[weights < 0])}. "
                "Correct it, or leave those rows out with `where`."
            )
        # Robust errors do not depend on the weights' scale, and the solver's tolerances then do not either.
        return weights / weights.mean() if self.robust and len(weights) else weights
