"""The same trial, written in another way."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from simulations.drawn_trials.draw import ARMS, Drawn

# They sort the other way round, and the reference comes last.
NAMES = dict(zip(ARMS, ("Vehicle", "Beta", "Alpha"), strict=True))
_VISITS = {4: "Month 9", 8: "Month 10", 12: "Month 11"}


def disguised(drawn: Drawn, rng: np.random.Generator) -> tuple[Drawn, list[str]]:
    """By some of the changes, which it names."""
    plan = json.loads(json.dumps(drawn.plan))
    plan.pop("sensitivity", None)
    drawn, changes = replace(drawn, table=drawn.table.copy(), plan=plan), [renamed_arms, shuffled]
    if "visit" in drawn.trial:
        changes = [negated, with_empty_rows, renamed_visits, wide, *changes]
    made = []
    for change in (each for each in changes if rng.random() < 0.6):
        if (changed := change(drawn, rng)) is not None:
            drawn, made = changed, [*made, change.__name__]
    return drawn, made


def negated(drawn: Drawn, rng: np.random.Generator) -> Drawn | None:
    """A percent change keeps its sign when the value and the baseline both turn round."""
    trial, analysis = drawn.trial, drawn.analysis
    if trial["outcome"] == "PCHG":
        return None
    trial["better"] = {"lower": "higher", "higher": "lower"}[trial["better"]]
    for rule in (each for each in trial["on_event"].values() if isinstance(each.get("value"), float)):
        rule["value"] *= -1
    if (condition := analysis.get("responder", "PCHG")).startswith(("AVAL", "CHG")):
        analysis["responder"] = f"-{condition}"
    if drawn.levels:
        drawn.plan["data"]["columns"]["AVAL"]["levels"] = [-level for level in reversed(drawn.levels)]
    drawn.table[["AVAL", "CHG", "BASE"]] *= -1
    return drawn


def with_empty_rows(drawn: Drawn, rng: np.random.Generator) -> Drawn:
    table = drawn.table
    visits = table[["AVISITN"]].drop_duplicates()
    subjects = table.drop(columns=["AVISITN", "AVAL", "CHG", "PCHG", "MARKER"]).drop_duplicates()
    measured = table[["USUBJID", "AVISITN", "AVAL", "CHG", "PCHG", "MARKER"]]
    return replace(drawn, table=subjects.merge(visits, how="cross").merge(measured, how="left"))


def renamed_visits(drawn: Drawn, rng: np.random.Generator) -> Drawn:
    trial = drawn.trial
    trial["visit"], trial["visit_days"] = (
        "AVISIT",
        {_VISITS[int(at)]: day for at, day in trial["visit_days"].items()},
    )
    for event in trial.get("intercurrent_events", ()):
        event["visit"] = _VISITS[event["visit"]]
    return replace(drawn, table=drawn.table.assign(AVISIT=drawn.table.AVISITN.map({0: "Baseline"} | _VISITS)))


def wide(drawn: Drawn, rng: np.random.Generator) -> Drawn | None:
    """A wide table has no place for other measures of the outcome, or for a marker at each visit."""
    trial, table, analysis = drawn.trial, drawn.table, drawn.analysis
    outcome, visit = trial["outcome"], trial["visit"]
    condition = analysis.get("responder", outcome)
    if "auxiliary" in trial or table.BASE.hasnans or not re.match(f"-?{outcome}\\b", condition):
        return None
    if "responder" in analysis:
        analysis["responder"] = condition.replace(outcome, "outcome")
    for rule in (each for each in trial["on_event"].values() if "after" in each):
        rule["day"] = rule.pop("after").split()[-1]
    later = table[table.AVISITN > 0].sort_values("AVISITN")
    by_visit = later.pivot(index="USUBJID", columns="AVISITN", values=outcome).add_prefix("Y")
    own = table.columns.difference(["AVISITN", "AVISIT", "AVAL", "CHG", "PCHG", "MARKER"])
    trial |= {"visit": None, "outcome": list(by_visit.columns), "visits": later[visit].unique().tolist()}
    drawn.plan["data"]["where"] = "ITTFL == 'Y'"
    if drawn.levels:
        drawn.plan["data"]["columns"] = dict.fromkeys(by_visit, drawn.plan["data"]["columns"]["AVAL"])
    return replace(drawn, table=table[own].drop_duplicates().merge(by_visit.reset_index(), how="left"))


def renamed_arms(drawn: Drawn, rng: np.random.Generator) -> Drawn:
    drawn.trial["reference"] = NAMES[ARMS[0]]
    return replace(drawn, table=drawn.table.assign(TRTP=drawn.table.TRTP.map(NAMES)))


def shuffled(drawn: Drawn, rng: np.random.Generator) -> Drawn:
    return replace(drawn, table=drawn.table.iloc[rng.permutation(len(drawn.table))])


def with_other_values_set_aside(drawn: Drawn, rng: np.random.Generator) -> Drawn:
    table = drawn.table.copy()
    for name in ("AVAL", "CHG", "PCHG", "MARKER"):
        other = pd.Series(table[name].mean() + 2 * table[name].std() * rng.normal(size=len(table)))
        if name == "AVAL" and drawn.levels:
            other = pd.Series(rng.choice(drawn.levels, len(table)))
        table[name] = table[name].mask(drawn.set_aside & table[name].notna(), other)
    return replace(
        drawn, table=table, plan={key: each for key, each in drawn.plan.items() if key != "sensitivity"}
    )
