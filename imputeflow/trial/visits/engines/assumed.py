"""Which assumption governs each imputed outcome, once any fallback has been chosen."""

from collections.abc import Sequence

import numpy as np

from imputeflow.imputation.joint.dropout import REFERENCE_BASED
from imputeflow.imputation.sets import ImputedSets
from imputeflow.trial.filling import Filling, Retrieval
from imputeflow.trial.visits.table.account import Account

REGRESSIONS, SHIFTS = ("regression", "pooled_arms"), ("shift", "shift_by_visit")


def stand_in_of(choice: Retrieval) -> str:
    return "retrieved_dropout" if choice.method in REGRESSIONS else choice.method


def with_stand_in(planned: np.ndarray, arm: np.ndarray, stand_in: str) -> np.ndarray:
    """Each subject's assumption, with this one in place of retrieved_dropout."""
    assumption = np.where(planned == "retrieved_dropout", stand_in, planned)
    assumption[(assumption == "washout") & (arm == 0)] = "mar"
    return assumption


def by_cell(
    planned: np.ndarray,
    onset: np.ndarray,
    arm: np.ndarray,
    visits: Sequence[str],
    retrieved: Sequence[Retrieval],
) -> np.ndarray:
    """By subject and visit. In the reference arm, to follow the reference arm is MAR.

    A visit with no choice of its own comes from the first choice's model, whose regressions leave it MAR.
    """
    chosen = {each.visit: stand_in_of(each) for each in retrieved}
    first = next(iter(chosen.values()), "retrieved_dropout")
    cells = np.empty((len(planned), len(visits)), dtype=object)
    for at, visit in enumerate(visits):
        stand_in = chosen.get(visit, "mar" if first == "retrieved_dropout" else first)
        own = with_stand_in(planned, arm, "retrieved_dropout" if stand_in in SHIFTS else stand_in)
        cells[:, at] = np.where((at < onset) | ((arm == 0) & np.isin(own, REFERENCE_BASED)), "mar", own)
    return cells


def counts_by_assumption(account: Account, cells: np.ndarray) -> dict[str, dict[str, list[int]]]:
    """The imputed outcomes by assumption, arm and visit, with MAR first. `cells` are those of `by_cell`."""
    layout, counts = account.layout, {}
    for name in sorted(set(cells[account.imputed]), key=lambda name: (name != "mar", name)):
        own = account.imputed & (cells == name)
        counts[name] = {arm: own[layout.arm == at].sum(axis=0).tolist() for at, arm in enumerate(layout.arms)}
    return counts


def assumptions_used(account: Account, sets: ImputedSets, by_name: bool = False) -> np.ndarray:
    """By subject and visit, the assumption under which these sets impute a cell.

    `by_name` keeps an assumption's name in the reference arm, where it may be the same as MAR.
    """
    filling, layout = Filling.of(sets), account.layout
    planned, onset = account.intercurrent.assumed(
        after_dropout_of(sets), account.dropout, filling.if_hypothetical
    )
    arm = np.ones_like(layout.arm) if by_name else layout.arm
    return by_cell(planned, onset, arm, layout.visits, filling.retrieved)


def after_dropout_of(sets: ImputedSets) -> str:
    return str(sets.model.get("options", {}).get("after_dropout", "mar"))
