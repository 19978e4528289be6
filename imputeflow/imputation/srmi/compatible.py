"""Imputation that is compatible with an analysis model (Bartlett, Seaman, White and Carpenter 2015).

A covariate is drawn from f(x | other covariates) f(y | x, other covariates): the first factor proposes,
and the second, over its maximum, is the chance of acceptance. Both are fitted to the completed data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.errors import PlanError, name_some
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.design import Design, Term
from imputeflow.imputation.srmi.drawing import LogWeight
from imputeflow.imputation.srmi.steps import Step
from imputeflow.imputation.srmi.survival import CoxLikelihood, RiskSets
from imputeflow.imputation.srmi.variables import Table, Values, View
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.formula import Formula, parse_formula

KEY = ("imputation", "compatible_with")
_MODELS = ("linear", "logistic", "cox")


@dataclass(frozen=True)
class Analysis:
    """The analysis to be compatible with."""

    model: str
    formula: Formula
    response_columns: frozenset[str]

    @classmethod
    def find(cls, given: str | AnalysisPlan, problem: Problem, table: Table) -> "Analysis":
        if isinstance(given, str) and given not in problem.analyses:
            names = (
                f"one of the plan's analyses ({name_some(problem.analyses)})"
                if problem.analyses
                else "an analysis"
            )
            raise PlanError(f"Name {names}, or give its model and formula.", KEY)
        plan = problem.analyses[given] if isinstance(given, str) else given
        if plan.model not in _MODELS or plan.formula is None:
            raise PlanError("This needs a linear, logistic or cox analysis with a formula.", KEY)
        if plan.where is not None and not isinstance(given, str):
            raise PlanError("The imputation serves all rows. Choose them with data.where.", (*KEY, "where"))
        formula = parse_formula(plan.formula, KEY)
        if (
            formula.offsets
            or formula.strata
            or formula.random
            or len(formula.response) != 1 + (plan.model == "cox")
        ):
            raise PlanError("This takes no offset, strata or random effects, and Surv() only with cox.", KEY)
        response = table.sources(name for each in formula.response for name in each.columns)
        for name in response:
            table.named(name, KEY)
            is_plain = plan.model != "cox" and formula.response[0].text.strip("`") == name
            if len(table.variables[name].missing) and not (is_plain and len(response) == 1):
                raise PlanError(
                    f"The outcome '{name}' has gaps. Those can be imputed only where the response is that "
                    "column itself, in a linear or logistic analysis. Drop the rows with data.where.",
                    KEY,
                )
        return cls(plan.model, formula, response)


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The analysis's terms, and a main effect for each other column, so that auxiliary columns still help."""

    analysis: Analysis
    design: Design
    terms: Sequence[Term]

    @classmethod
    def build(cls, analysis: Analysis, design: Design) -> "OutcomeModel":
        terms = [term for each in analysis.formula.terms for term in design.formula_terms(each, KEY)]
        used = design.table.sources(analysis.formula.columns)
        terms += [
            t
            for name, t in design.own.items()
            if name not in used and not t.sources & analysis.response_columns
        ]
        model = cls(analysis, design, list(dict.fromkeys(terms)))
        y = model.response(Values(design.table).at())
        if analysis.model == "logistic" and len(np.unique(y[~np.isnan(y)])) != 2:
            raise PlanError("A logistic analysis needs a response with two values.", KEY)
        return model

    def response(self, view: View) -> np.ndarray:
        expression = self.analysis.formula.response[-1]
        if self.analysis.model == "logistic" and expression.text.strip("`") in self.design.own:
            return view.coded(expression.columns[0])
        return view.number(expression)


class OutcomeFit:
    """One chain's fit of the outcome model."""

    def __init__(self, model: OutcomeModel) -> None:
        self._model = model
        self._posterior = Posterior()
        self._columns, self._predictors = model.design.select(model.terms)

    def draw_weight(
        self, step: Step, z: np.ndarray, values: Values, log: ColumnLog, rng: np.random.Generator
    ) -> LogWeight:
        """Draw the outcome model's parameters, and give log f(y | x) / max f for proposals of one column.

        Linear: -(y - eta)^2 / (2 s^2). Logistic: log P(y | eta). Cox, with H = H0(t) exp(eta) and Breslow's H0:
        -H if censored, and log H + 1 - H after an event.
        """
        model, x = self._model, z[:, self._columns]
        y = model.response(values.at())
        regression = Regression(x, y, x[:0], self._predictors, log)
        kind = model.analysis.model
        if kind == "linear":
            drawn, sd = regression.draw_least_squares(rng)
            y = (y - regression.centre) / regression.scale
        elif kind == "logistic":
            likelihood = LogitLikelihood(regression)
            drawn = self._posterior.draw(likelihood, rng)
            sign = np.where(y == likelihood.modelled_classes[0], 1.0, -1.0)
        else:
            sets = RiskSets(values.at().number(model.analysis.formula.response[0]), y)
            drawn = np.r_[0.0, self._posterior.draw(CoxLikelihood(regression, sets), rng)]
            log_hazard = np.log(sets.cumulative_hazard(np.exp(regression.fitted(drawn)))[sets.place])
        coefficients = np.zeros(z.shape[1])
        coefficients[self._columns if regression.kept is None else self._columns[regression.kept]] = drawn
        moving = [term for term in model.terms if step.variable.name in term.sources]
        fixed = regression.fitted(drawn) - sum(z[:, term.place] @ coefficients[term.place] for term in moving)

        def log_weight(view: View) -> np.ndarray:
            rows = view.rows
            linear = fixed[rows] + sum(term.features(view) @ coefficients[term.place] for term in moving)
            if kind == "linear":
                return -(((y[rows] - linear) / max(sd, 1e-12)) ** 2) / 2
            if kind == "logistic":
                return -np.logaddexp(0, -sign[rows] * linear)
            log_total = log_hazard[rows] + linear
            return np.where(y[rows] == 1, log_total + 1, 0.0) - np.exp(log_total)

        return log_weight
