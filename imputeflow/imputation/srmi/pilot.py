"""A pilot chain, and the models as they are shaped on it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from imputeflow.errors import ImputationError
from imputeflow.imputation.conditional.matched_residual import (
    MatchedOptions,
    MatchedProposals,
    MatchedResidual,
)
from imputeflow.imputation.conditional.model import ConditionalModel, Method, MethodPlan
from imputeflow.imputation.conditional.random_intercept import RandomIntercept, RandomInterceptProposals
from imputeflow.imputation.conditional.regression import FitFailure
from imputeflow.imputation.conditional.two_part import TwoPartOptions
from imputeflow.imputation.srmi.chain import Chain
from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.needs import Needs
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.imputation.srmi.outcomes.width import widened
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.shapes import Curve, Shape, ShapeChoice

_FEWEST_ROWS = 4


def _matched_options(method: Method) -> MatchedOptions | None:
    if isinstance(method.options, TwoPartOptions) and not method.options.positive.transform:
        method = Method.resolve(method.options.positive)
    return method.options if isinstance(method.options, MatchedOptions) else None


def is_shaped(method: Method) -> bool:
    return _matched_options(method) is not None


def as_proposals(method: Method) -> Method:
    proposing: dict[type[ConditionalModel], type[ConditionalModel]] = {
        MatchedResidual: MatchedProposals,
        RandomIntercept: RandomInterceptProposals,
    }
    return replace(method, model_class=proposing.get(method.model_class, method.model_class))


def run_pilot(pilot: Schedule) -> Chain:
    chain = Chain(pilot, np.random.default_rng(0), may_compile=not pilot.sets_in_numpy)
    # The real chains will say why they fail. One column alone needs no pilot to complete its predictors.
    with suppress(ImputationError):
        if len(pilot.steps) > 1 or pilot.outcomes:
            chain.advance(pilot.sweeps)
    chain.matrix.rebuild()
    return chain


def widened_outcomes(chain: Chain) -> list[OutcomeModel]:
    with np.errstate(all="ignore"):
        return [widened(fit, chain.matrix.z) if fit.trace else fit.model for fit in chain.outcomes]


def shaped_models(
    chain: Chain, choice: PredictorChoice, needs: Needs
) -> tuple[dict[str, Method], dict[str, list[Term]]]:
    """Each matched-residual column's method with nothing left open; and the curves that each column gains."""
    pilot = chain.schedule
    methods: dict[str, Method] = {}
    curves: dict[str, Sequence[Curve]] = {}
    for step in pilot.steps:
        variable, name, given = step.variable, step.variable.name, _matched_options(step.method)
        rows = variable.observed if step.asked is None else step.asked
        if isinstance(step.method.options, TwoPartOptions):
            rows = rows[variable.values[rows] > 0]
        if len(rows) < _FEWEST_ROWS or np.ptp(variable.values[rows]) == 0:
            continue
        straight = needs.responses_explained_by(name)
        is_left_open = not (choice.is_declared(variable) or choice.most)
        if (
            step.method.plan.name in ("logistic", "ordinal")
            and is_left_open
            and needs.has_default_method(variable)
        ):
            with suppress(FitFailure):
                curves[name] = ShapeChoice(
                    step, pilot.design, chain.matrix, rows, straight
                ).curves_for_levels()
        if given is None:
            continue
        wish, is_count = needs.wants_log(name, bool(step.outcomes)), needs.is_count_response(name)
        is_open = given.log is None and given.unequal_spread is not False and wish is None
        is_open &= is_count or not step.outcomes
        if variable.column.type == "date":
            given = given.model_copy(update={"log": False})
        elif given.log is None and variable.values[rows].min() > 0:
            given = given.model_copy(update={"log": wish})
        if not is_left_open:
            given = given.model_copy(update={"curves": False})
        shape = ShapeChoice(step, pilot.design, chain.matrix, rows, straight).choose(
            given, (is_count or None) if is_open else False
        )
        methods[name], curves[name] = _shaped(step.method, shape), shape.curves
    return methods, {name: [curve.add_to(pilot.design) for curve in each] for name, each in curves.items()}


def _shaped(method: Method, shape: Shape) -> Method:
    options = shape.options
    if isinstance(method.options, TwoPartOptions):
        positive = MethodPlan.model_validate({"name": "matched_residual", **options.model_dump()})
        return replace(method, options=TwoPartOptions(positive=positive))
    return replace(method, options=options, model_class=shape.model_class)
