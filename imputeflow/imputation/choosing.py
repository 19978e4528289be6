"""The engine that a plan names, if it serves the endpoint and has the plan's keys."""

from collections.abc import Iterator

from imputeflow.endpoint import Endpoint
from imputeflow.errors import PlanError
from imputeflow.imputation.engine import ENGINES, Engine
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.section import Section

_ENGINE_KEY = ("imputation", "engine")


def chosen_engine(plan: ImputationPlan, endpoint: Endpoint) -> tuple[type[Engine], Section]:
    """Its class and its options. This refuses what is wrong whatever the table holds."""
    engine_class = endpoint.adapted(ENGINES.load(plan.engine, _ENGINE_KEY))
    if engine_class.completes not in endpoint.engine_kinds:
        cause = f"'{plan.engine}' is for another kind of endpoint. {engine_class.needs}".strip()
        raise PlanError(f"{cause} Choose from: {', '.join(dict(_engines_for(endpoint)))}.", _ENGINE_KEY)
    for key in plan.options:
        if key not in engine_class.Options.model_fields:
            _refuse_another_engines_key(key, plan, engine_class, endpoint)
    return engine_class, plan.parse_options(engine_class.Options, ("imputation",))


def _engines_for(endpoint: Endpoint) -> Iterator[tuple[str, type[Engine]]]:
    for name in ENGINES.names():
        if (engine_class := endpoint.adapted(ENGINES.load(name))).completes in endpoint.engine_kinds:
            yield name, engine_class


def _refuse_another_engines_key(
    key: str, plan: ImputationPlan, engine_class: type[Engine], endpoint: Endpoint
) -> None:
    place = ("imputation", key)
    takes_methods = "methods" in engine_class.Options.model_fields
    if key == "method" and takes_methods and plan.options[key] not in ("sequential", "augmentation"):
        raise PlanError(
            "Name a column's method under imputation.methods, or a type's under imputation.defaults, "
            "as in defaults: {continuous: pmm}.",
            place,
        )
    if owners := [name for name, other in _engines_for(endpoint) if key in other.Options.model_fields]:
        raise PlanError(
            f"Engine '{plan.engine}' has no such key. Set imputation.engine to {' or '.join(owners)}.", place
        )
    for other in ENGINES.in_order():
        if key in other.Options.model_fields and other.needs:
            raise PlanError(f"This key is for another kind of endpoint. {other.needs}", place)
