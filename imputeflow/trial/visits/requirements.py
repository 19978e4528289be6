"""What the declared analyses of an outcome at visits ask of its imputation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.trial.requirements import Requirements, named_subgroups, read_by_where
from imputeflow.trial.visits.table.account import Account

# These read only means, which unrounded draws keep exactly.
OF_MEANS = ("ancova", "mmrm")


def requirements_of(analyses: Mapping[str, AnalysisPlan], account: Account) -> Requirements:
    plan = account.plan
    # A `where` on any other column may choose by what happened after randomisation, as a per-protocol flag does.
    chosen = read_by_where(analyses) & {*plan.all_covariates, *plan.auxiliary}
    subgroups = tuple(name for name in named_subgroups(analyses) if _is_seen_in_each_arm(account, name))
    reads_only_means = all(each.model in OF_MEANS for each in analyses.values())
    return Requirements(
        bool(subgroups or chosen),
        (*subgroups, *sorted(chosen - set(subgroups))),
        None if reads_only_means else account.step,
    )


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
