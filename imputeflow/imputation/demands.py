"""What an analysis asks of the imputation model (Meng 1994): its terms, groups, weights and clusters."""

import ast
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from imputeflow.data.dataset import Dataset
from imputeflow.data.formulas import competing_conditions
from imputeflow.imputation.assumptions import spelled
from imputeflow.imputation.confounding import with_confounders
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.brackets import pieces_of
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import Factor, Formula, Term, parse_formula, parse_formula_expression
from imputeflow.plan.propensity import PropensityPlan
from imputeflow.plan.survey import SurveyPlan
from imputeflow.section import Key, parse_section

_FAMILIES = {
    **{name: name for name in ("linear", "logistic", "probit", "multinomial", "ordinal", "cox")},
    **{name: name for name in ("gamma", "zero_inflated")},
    **dict.fromkeys(("mean", "median", "total", "gaussian", "quantile"), "linear"),
    **dict.fromkeys(("kaplan_meier", "cumulative_incidence"), "cox"),
    **dict.fromkeys(("proportion", "binomial"), "logistic"),
    **dict.fromkeys(("poisson", "negative_binomial"), "count"),
}
# Their formula names groups, however those are coded.
_BY_GROUP = ("mean", "proportion", "median", "total", "kaplan_meier", "cumulative_incidence")


@dataclass(frozen=True)
class Demand:
    """What one analysis requires of the imputation model.

    In `formula`, the groups of a mean or a curve are factors, and the terms include those of any propensity.

    `family` names the likelihood of one row, or the one that it borrows. `extra_columns` are those that a model reads
    beside its formula.
    """

    label: str
    model: str
    family: str | None
    formula: Formula | None
    weights: Factor | None = None
    cluster: str | None = None
    where: Expression | None = None
    extra_columns: tuple[str, ...] = ()
    # A survey's strata, in which its clusters nest; and its fpc and replicate weights, which predict nothing.
    sampling_strata: Factor | None = None
    idle_columns: tuple[str, ...] = ()
    # The columns in whose levels the analysis is repeated.
    subgroups: tuple[str, ...] = ()
    replicates: tuple[str, ...] = ()
    # The events of the other causes, each of which has a Cox model of the same terms.
    competing: tuple[Expression, ...] = ()

    @classmethod
    def of(cls, plan: AnalysisPlan, key: Key, dataset: Dataset, own: Collection[str] = ()) -> "Demand":
        """`own` are the columns that a model reads if it has no formula.

        A faulty option is left for the analysis to refuse.
        """
        known = dataset.frame.columns
        options, idle, replicates = plan.options, [], []
        if options.get("survey") is not None:
            survey = parse_section(SurveyPlan, options["survey"], (*key, "survey"))
            options = survey.model_dump()
            replicates = survey.replicate_columns(known, (*key, "survey"))
            idle = [*filter(None, [survey.fpc]), *replicates]

        def option(name: str) -> Expression | None:
            text = options.get(name)
            if not isinstance(text, str):
                return None
            parsed = parse_formula_expression(f"`{text}`" if text in known else text, (*key, name))
            return parsed if parsed.columns and set(parsed.columns) <= set(known) else None

        formula = parse_formula(plan.formula, (*key, "formula")) if plan.formula else None
        where = parse_formula_expression(plan.where, (*key, "where")) if plan.where else None
        family = str(plan.options.get("family", "gaussian")) if plan.model in ("gee", "mixed") else plan.model
        groups = formula.terms if formula and plan.model in _BY_GROUP else ()
        if formula and "~" in formula.text and plan.options.get("propensity") is not None:
            section = (*key, "propensity")
            propensity = parse_section(PropensityPlan, plan.options["propensity"], section).parsed(section)
            formula = with_confounders(formula, propensity, dataset, _FAMILIES.get(family), where)
        if formula and groups:
            by_level = [tuple(map(as_levels, term)) for term in groups]
            singles = [(factor,) for term in by_level for factor in term]
            others = [term for term in formula.terms if term not in groups]
            formula = replace(formula, terms=tuple(dict.fromkeys([*singles, *by_level, *others])))
        # With `robust: false` the weights are precisions, and say nothing of who was sampled.
        weights = option("weights") if plan.options.get("robust") is not False else None
        further = [each for each in (formula.entry, formula.trials) if each] if formula else []
        cluster, strata = option("cluster"), option("strata") if plan.options.get("survey") else None
        return cls(
            f"Analysis '{key[-1]}'" if key else "The analysis",
            "quantile" if plan.model == "median" else plan.model,
            _FAMILIES.get(family),
            formula,
            Factor(weights.text, weights) if weights else None,
            formula.random.group if formula and formula.random else cluster.columns[0] if cluster else None,
            where,
            tuple(name for each in further for name in each.columns) if formula else tuple(map(str, own)),
            sampling_strata=as_levels(Factor(strata.text, strata)) if strata else None,
            idle_columns=tuple(idle),
            replicates=tuple(replicates),
            competing=competing_conditions(plan, (*key, "competing")),
        )

    @property
    def by_cause(self) -> list["Demand"]:
        """Itself, and the same of each competing cause. Their likelihoods multiply (Bartlett and Taylor 2016)."""
        if (formula := self.formula) is None or len(formula.response) != 2:
            return [self]
        demands, time, right_side = [self], formula.response[0], pieces_of(formula.text, "~")[1:]
        for cause in self.competing:
            times = ", ".join(each.text for each in (formula.entry, time) if each)
            text = " ~ ".join([f"Surv({times}, {cause.text})", *right_side])
            demands.append(
                replace(self, formula=replace(formula, text=text, response=(time, cause)), competing=())
            )
        return demands

    @property
    def response(self) -> list[Factor]:
        expressions = self.formula.response if self.formula else ()
        factors = [Factor(each.text, each) for each in expressions]
        return [*map(as_levels, factors)] if self.family == "multinomial" else factors

    @property
    def response_in_full(self) -> str:
        """The response as text, with its family, its entry times and its binomial trials."""
        assert self.formula is not None
        parts = filter(None, (*self.formula.response, self.formula.entry, self.formula.trials))
        return " ".join([str(self.family), *(spelled((Factor(each.text, each),)) for each in parts)])

    @property
    def strata(self) -> list[Factor]:
        own = [as_levels(Factor(each.text, each)) for each in (self.formula.strata if self.formula else ())]
        return [*own, *filter(None, [self.sampling_strata])]

    @property
    def covariate_terms(self) -> list[Term]:
        """The formula's terms, and its offsets."""
        if self.formula is None:
            return []
        return [*self.formula.terms, *((Factor(each.text, each),) for each in self.formula.offsets)]

    @property
    def slopes(self) -> tuple[Term, ...]:
        return self.formula.random.terms if self.formula and self.formula.random else ()

    def weighted_terms(self) -> Iterator[Term]:
        """The weights, and their products with each variable (Kim et al. 2006; Seaman et al. 2012)."""
        if self.weights:
            yield (self.weights,)
            singles = [term[0] for term in self.covariate_terms if len(term) == 1]
            for factor in (*singles, *self.response[-1:]):
                if set(factor.expression.columns).isdisjoint(self.weights.expression.columns):
                    yield self.weights, factor

    @property
    def subgroup(self) -> Factor | None:
        """The parts of `where` that choose rows by their covariates. No model can be split by its own response."""
        if self.where is None:
            return None
        is_joined = isinstance(self.where.tree, ast.BoolOp) and isinstance(self.where.tree.op, ast.And)
        texts = pieces_of(self.where.text, r"\band\b") if is_joined else [self.where.text]
        parts = [parse_formula_expression(text, self.where.key) for text in texts]
        barred = {*columns_of(self.response), *self.extra_columns}
        kept = [f"({p.text})" for p in parts if barred.isdisjoint(p.columns) and not p.tested_for_missing]
        condition = parse_formula_expression(" and ".join(kept), self.where.key) if kept else None
        return Factor(condition.text, condition) if condition and condition.columns else None

    def subgroup_terms(self) -> Iterator[Term]:
        """The subgroup, and its product with each term."""
        if subgroup := self.subgroup:
            yield (subgroup,)
            yield from ((subgroup, *term) for term in (*self.covariate_terms, *self.weighted_terms()))

    @property
    def columns_and_conditions(self) -> list[str]:
        others = [*filter(None, [self.weights, self.subgroup])]
        return list(dict.fromkeys([*self.columns, *columns_of(others)]))

    @property
    def asked(self) -> tuple[object, ...]:
        """Everything in the analysis that shapes the imputation. Two analyses that agree in it get the same sets."""
        return (
            self.response_in_full,
            self.model == "quantile",
            *(frozenset(map(spelled, terms)) for terms in (self.covariate_terms, self.slopes)),
            frozenset(spelled((each,)) for each in self.strata),
            *(each and spelled((each,)) for each in (self.weights, self.subgroup)),
            self.cluster,
            self.replicates,
            frozenset(cause.text for cause in self.competing),
        )

    @property
    def columns(self) -> list[str]:
        """The columns of the response, the terms and the strata."""
        terms = [self.response, self.strata, *self.covariate_terms, *self.slopes]
        causes = (name for cause in self.competing for name in cause.columns)
        return list(
            dict.fromkeys(
                [*(name for term in terms for name in columns_of(term)), *self.extra_columns, *causes]
            )
        )

    def within(self, by: Collection[str]) -> "Demand":
        """The analysis inside one group of the `by` columns, where a factor that reads only them is a constant."""
        if self.formula is None or not by:
            return self

        def varies(expression: Expression) -> bool:
            return not set(expression.columns) <= set(by)

        terms = (tuple(factor for factor in term if varies(factor.expression)) for term in self.formula.terms)
        formula = replace(
            self.formula,
            terms=tuple(dict.fromkeys(filter(None, terms))),
            strata=tuple(filter(varies, self.formula.strata)),
        )
        weights = self.weights if self.weights and varies(self.weights.expression) else None
        strata = (
            self.sampling_strata if self.sampling_strata and varies(self.sampling_strata.expression) else None
        )
        where = self.where if self.where and varies(self.where) else None
        return replace(self, formula=formula, weights=weights, sampling_strata=strata, where=where)


def as_levels(factor: Factor) -> Factor:
    return factor if factor.categorical else Factor(f"C({factor.name})", factor.expression, categorical=True)


def columns_of(term: Collection[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in term for name in factor.expression.columns))


def is_interaction_or_power(term: Term) -> bool:
    nodes = list(ast.walk(term[0].expression.tree))
    names = [node for node in nodes if isinstance(node, ast.Name) and node.id in term[0].expression.columns]
    is_product = len(names) > 1 and any(isinstance(node, ast.Mult) for node in nodes)
    return len(term) > 1 or is_product or any(isinstance(node, ast.Pow) for node in nodes)


def is_linear(node: ast.expr) -> bool:
    """Whether an expression is a sum of multiples of columns."""
    match node:
        case ast.Name() | ast.Constant():
            return True
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return is_linear(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return is_linear(left) and is_linear(right)
        case ast.BinOp(operand, ast.Mult() | ast.Div(), ast.Constant()) | ast.BinOp(
            ast.Constant(), ast.Mult(), operand
        ):
            return is_linear(operand)
    return False


def logged_column(factor: Factor) -> str | None:
    """x, where the factor is log(x) to any base."""
    match factor.expression.tree:
        case ast.Call(ast.Name("log" | "log2" | "log10"), [ast.Name(name)]) if not factor.categorical:
            return name
    return None
