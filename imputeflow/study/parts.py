"""A plan's parts, each with its own table and sets: its estimands, or else the plan itself."""

import hashlib
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace

from imputeflow.data.dataset import Dataset
from imputeflow.data.read import load_dataset
from imputeflow.imputation.imputer import Imputer, prepare
from imputeflow.imputation.sets import ImputedSets, unimputed
from imputeflow.plan.data import label
from imputeflow.plan.schema import Plan, in_estimand
from imputeflow.study.analyses import planned_analyses
from imputeflow.study.primary import check_primary
from imputeflow.study.steps import check_plan, steps_of


@dataclass(frozen=True, eq=False)
class Part:
    """`name` is None for the plan itself. There is no `imputer` where no result needs an imputed value."""

    name: str | None
    plan: Plan
    dataset: Dataset
    imputer: Imputer | None = None

    def no_sets(self) -> ImputedSets:
        return replace(unimputed(self.dataset, self.plan.endpoint), seed=self.plan.imputation.seed or 0)


def estimand_seed(seed: int, name: str) -> int:
    """The first 31 bits of the SHA-256 of "SEED:NAME", so that adding an estimand changes no other."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{name}".encode()).digest()[:4]) >> 1


def with_seed(plan: Plan, seed: int | None = None) -> Plan:
    """By default its own, or else a drawn one."""
    seed = next(each for each in (seed, plan.imputation.seed, secrets.randbits(31)) if each is not None)
    return plan.model_copy(update={"imputation": plan.imputation.model_copy(update={"seed": seed})})


def prepare_parts(plan: Plan, dataset: Dataset, tables: Mapping[str, Dataset] = {}) -> list[Part]:
    """Check the whole plan against its table, and build each part's engine. A plan with estimands has its seed.

    An estimand with a `where` of its own reads the source again, unless `tables` has its table.
    """
    check_plan(plan)
    parts = []
    for name, own in plan.parts().items():
        with in_estimand(plan, name):
            part = Part(name, own, dataset) if name is None else estimand(plan, name, dataset, tables)
            for step in steps_of(part.plan):
                step.check(part.plan, part.dataset)
            parts.append(replace(part, imputer=_imputer(part.plan, part.dataset)))
    for check in (*(step.check_parts for step in steps_of(plan)), check_primary):
        check(plan, {part.name: (part.plan, part.dataset) for part in parts})
    return parts


def estimand(plan: Plan, name: str, dataset: Dataset, tables: Mapping[str, Dataset] = {}) -> Part:
    """With its own seed and rows, and without the events of the subjects whom those rows leave out."""
    own = plan.parts()[name]
    assert plan.estimands and plan.imputation.seed is not None
    if plan.estimands[name].imputation.get("seed") is None:
        own = with_seed(own, estimand_seed(plan.imputation.seed, name))
    if own.row_choice == plan.row_choice:
        return Part(name, own, dataset)
    table = tables.get(name) or load_dataset(own.data, own.endpoint)
    subject = next(iter(own.endpoint.row_key or ()), None)
    if subject in dataset.frame and subject in table.frame:
        everyone, kept = (set(map(label, each.frame[subject].dropna().unique())) for each in (dataset, table))
        table = replace(table, left_out=table.left_out | (everyone - kept))
    return Part(name, own, table)


def _imputer(plan: Plan, dataset: Dataset) -> Imputer | None:
    may_skip = not plan.endpoint.always_imputes and not any(step.needs_sets for step in steps_of(plan))
    if (
        may_skip
        and plan.analyses
        and not any(each.is_pooled for each in planned_analyses(dataset, plan).values())
    ):
        return None
    return prepare(dataset, plan.imputation, plan.analyses, plan.endpoint)
