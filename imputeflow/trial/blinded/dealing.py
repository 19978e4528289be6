"""Dummy arms, dealt at random in equal shares, in place of the true ones and of every column that gives them away."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.errors import PlanError
from imputeflow.plan.data import label
from imputeflow.plan.schema import Plan
from imputeflow.section import Key
from imputeflow.trial.keys import Trial

MARK_COLUMN, MARK = "BLINDED", "Dummy arms"
# The treatment variables of ADaM (Implementation Guide, sections 3.2 and 3.3.2) and of SDTM's demographics.
_NAMES_A_TREATMENT = re.compile(
    r"(?i)(ACT)?ARM(CD|N)?|TRT(\d\d)?[PA]N?|TR(T|\d\d)[PA]G\dN?|TRTSEQ[PA]N?|TSEQ[PA]G\dN?|DOSE(\d\d)?[PAU]"
)
# What SDTM has in place of an arm for a subject who was never randomised.
_NOT_RANDOMISED = re.compile(r"(?i)screen(ing)? ?failure|scrnfail|not assigned|notassgn")
# A column gives the arms away where knowing the arm saves this share of the wrong guesses at it.
_TELLING = 0.8
# It keeps the deal apart from the imputations, which have the same seed.
_STREAM = 0xB11D


def with_dummy_arms(tables: Mapping[Key, pd.DataFrame], plan: Plan) -> dict[Key, pd.DataFrame]:
    """As `Endpoint.blinded`. The deal depends on the seed and on who the subjects are, and on nothing else."""
    trials = [part.endpoint for part in plan.parts().values() if isinstance(part.endpoint, Trial)]
    trial, arm_columns = trials[0], {each.arm for each in trials}
    true = _true_arms(tables, trial)
    names = _arm_names(true, plan, trial)
    has_arms = true.isin(names).any()
    is_randomised = true.isin(names) if has_arms else pd.Series(True, index=true.index)
    dummy = _dealt(true.index[is_randomised], names, plan.imputation.seed)
    modelled = {name for each in trials for name in each.columns} - arm_columns
    blinded = {}
    for key, table in tables.items():
        units = _units(key, table, trial)
        own_true, own_dummy = (units.map(arms) for arms in (true, dummy))
        table = table.copy()
        for name in table.columns.difference(list(modelled)):
            values = table[name]
            if name in arm_columns:
                table[name] = _where_dealt(own_dummy, own_dummy, values)
            elif _NAMES_A_TREATMENT.fullmatch(name) or _gives_away(values, own_true):
                holds_names = values.notna().any() and values.dropna().isin(names).all()
                following = own_dummy if holds_names else own_dummy.map(_usual_values(values, own_true))
                table[name] = _where_dealt(own_dummy, following, values)
        if _holds_outcomes(key):
            absent = [name for name in arm_columns if not any(name in each for each in tables.values())]
            table = table.assign(**dict.fromkeys(absent, own_dummy), **{MARK_COLUMN: MARK})
        blinded[key] = table
    return blinded


def _holds_outcomes(key: Key) -> bool:
    return key[-1] == "data"


def _units(key: Key, table: pd.DataFrame, trial: Trial) -> pd.Series:
    """What is dealt an arm, for each row: its subject, or else the row itself."""
    if trial.subject in table:
        return table[trial.subject].astype(object).map(label)
    return pd.Series([f"{key} {row}" for row in range(len(table))], index=table.index, dtype=object)


def _true_arms(tables: Mapping[Key, pd.DataFrame], trial: Trial) -> pd.Series:
    """By unit, in the order of their names. It is missing where no table has it."""
    of_rows = [
        pd.Series(
            table[trial.arm].to_numpy(dtype=object) if trial.arm in table else None,
            index=_units(key, table, trial),
            dtype=object,
        )
        for key, table in tables.items()
    ]
    return pd.concat(of_rows).groupby(level=0).first()


def _arm_names(true: pd.Series, plan: Plan, trial: Trial) -> list[Any]:
    found = [name for name in true.dropna().unique() if not _NOT_RANDOMISED.fullmatch(label(name).strip())]
    declared = plan.data.columns[trial.arm].levels if trial.arm in plan.data.columns else None
    if len(found) > 1:
        return sorted(found, key=label)
    if declared and len(declared) > 1:
        return sorted(declared, key=label)
    raise PlanError(
        f"'{trial.arm}' does not hold the arms' names yet. List them for the dry run, as in "
        f"`{trial.arm}: {{levels: [{label(trial.reference)}, Active]}}`.",
        ("data", "columns"),
    )


def _dealt(units: Collection[str], names: Sequence[Any], seed: int | None) -> pd.Series:
    rng = np.random.default_rng(None if seed is None else [seed, _STREAM])
    return pd.Series([names[at % len(names)] for at in rng.permutation(len(units))], units, dtype=object)


def _gives_away(values: pd.Series, arms: pd.Series) -> bool:
    """By Goodman and Kruskal's (1954) lambda = (sum over arms of the modal count - modal count) / (n - modal count)."""
    known = arms.notna()
    if not known.any():
        return False
    codes = pd.Series(pd.factorize(values[known])[0], index=arms.index[known])
    modal = codes.value_counts().max()
    modal_within_arms = codes.groupby(arms[known]).agg(lambda own: own.value_counts().max()).sum()
    return bool(modal_within_arms - modal > _TELLING * (known.sum() - modal))


def _usual_values(values: pd.Series, arms: pd.Series) -> dict[Any, Any]:
    return {arm: _commonest(own) for arm, own in values.groupby(arms)}


def _commonest(values: Iterable[Any]) -> Any:
    return pd.Series(values).value_counts(dropna=False).index[0]


def _where_dealt(dummy: pd.Series, replacement: pd.Series, values: pd.Series) -> pd.Series:
    """A subject who was never randomised keeps what the file says."""
    return replacement.astype(object).where(dummy.notna(), values.astype(object)).infer_objects()
