"""What a trial's declared analyses ask of its imputation, beyond main effects (Meng 1994)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from imputeflow.data.trial.account import Account, account_of
from imputeflow.imputation.engine import Problem
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.plan.section import one_or_many

# These read only means, which unrounded draws keep exactly.
_OF_MEANS = ("ancova", "mmrm")
# These estimate each arm's own curve, which a model of proportional hazards would bend.
_OF_CURVES = ("kaplan_meier", "rmst")


@dataclass(frozen=True)
class Requirements:
    """With `subgroups` in it and the arms apart, a model lets the treatment's effect differ between their levels.

    `round_to` is the scale's own step, without which `<= 2` and `< 3` would count the imputed values differently.
    """

    arms_apart: bool = False
    subgroups: tuple[str, ...] = ()
    round_to: float | None = None


def requirements_of(problem: Problem) -> Requirements:
    analyses = {
        name: each for name, each in problem.analyses.items() if each.options.get("imputed") is not False
    }
    if follow_up := problem.follow_up:
        chosen = set(_read_by_where(analyses)) & {
            *follow_up.covariates,
            *follow_up.auxiliary,
            *follow_up.strata,
        }
        return Requirements(bool(chosen) or any(each.model in _OF_CURVES for each in analyses.values()))
    assert problem.trial is not None
    account, plan = account_of(problem.dataset, problem.trial), problem.trial
    named = [
        str(name) for each in analyses.values() for name in one_or_many(each.options.get("subgroups") or ())
    ]
    # A `where` on any other column may choose by what happened after randomisation, as a per-protocol flag does.
    chosen = set(_read_by_where(analyses)) & {*plan.covariates, *plan.constant_covariates, *plan.auxiliary}
    subgroups = tuple(name for name in dict.fromkeys(named) if _is_seen_in_each_arm(account, name))
    reads_only_means = all(each.model in _OF_MEANS for each in analyses.values())
    return Requirements(
        bool(subgroups or chosen),
        (*subgroups, *sorted(chosen - set(subgroups))),
        None if reads_only_means else account.step,
    )


def _read_by_where(analyses: Mapping[str, AnalysisPlan]) -> Iterator[str]:
    for name, each in analyses.items():
        if each.where:
            yield from parse_formula_expression(each.where, ("analyses", name, "where")).columns


def _is_seen_in_each_arm(account: Account, name: str) -> bool:
    """Whether each level has an outcome in each arm at each visit. The analysis itself refuses a wrong column."""
    layout, plan, column = account.layout, account.plan, account.dataset.columns.get(name)
    if column is None or column.type in ("text", "date") or name in (plan.arm, *plan.outcome_columns):
        return False
    if len(layout.changes(account.dataset.frame[name])):
        return False
    codes, levels = pd.factorize(layout.by_subject(account.dataset.frame[name]))
    cell, size = (codes * len(layout.arms) + layout.arm)[codes >= 0], len(levels) * len(layout.arms)
    return len(levels) > 1 and all(
        np.bincount(cell, seen, size).all() for seen in account.observed[codes >= 0].T
    )
