"""A random trial and its plan: any endpoint, strategy, assumption, engine and analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

SETS = 6
ARMS = ("Placebo", "Drug", "High")
_IN_THE_MODEL = ("mar", "jump_to_reference", "copy_reference", "copy_increments")
_APART = ("retrieved_dropout", "washout", "washout_all_arms", "baseline_plus_noise")
ASSUMPTIONS = {
    "ante_dependence": (*_IN_THE_MODEL, "last_mean_carried_forward", "return_to_baseline", *_APART),
    "mcmc_monotone": ("mar", "copy_reference", "return_to_baseline", *_APART),
    "latent_normal": _IN_THE_MODEL,
    "joint_normal": ("mar",),
    "srmi": ("mar",),
}
# Each is listed as often as it should be drawn.
_ENGINES = (
    *["ante_dependence"] * 12,
    *["latent_normal"] * 8,
    *["mcmc_monotone"] * 4,
    "joint_normal",
    "joint_normal",
    "srmi",
)
_MODELS = ("ancova", "ancova", "mmrm", "responder", "cmh", "cmh", "rank")
_MODELS_OF_LEVELS = (*["proportional_odds", "mean_score"] * 2, "responder", "cmh", "ancova")
_MEASURES = (("AVAL", "value"), ("CHG", "change"), ("CHG", "change"), ("PCHG", "percent_change"))


@dataclass(frozen=True)
class Drawn:
    """`plan` lacks only the table's path. `set_aside` marks the rows whose values no result may depend on."""

    table: pd.DataFrame
    plan: dict[str, Any]
    subjects: dict[str, int]
    set_aside: np.ndarray

    @property
    def trial(self) -> dict[str, Any]:
        return self.plan["trial"]

    @property
    def levels(self) -> list[int] | None:
        return next((column["levels"] for column in self.plan["data"].get("columns", {}).values()), None)

    @property
    def analysis(self) -> dict[str, Any]:
        return self.plan["analyses"]["main"]


def pick(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def draw_trial(seed: int) -> Drawn:
    rng = np.random.default_rng(seed)
    arms = ARMS[: pick(rng, 2, 2, 2, 3)]
    size = len(arms) * int(rng.integers(28, 40))
    people = pd.DataFrame(
        {
            "USUBJID": [f"S{at:03}" for at in range(size)],
            "TRTP": np.resize(arms, size),
            "SEX": rng.choice(["F", "M"], size),
            "ITTFL": np.where(rng.random(size) < 0.04, "N", "Y"),
            "PPROTFL": np.where(rng.random(size) < 0.15, None, "Y"),
            "PARAMCD": "P1",
            "STUDYID": "X1",
        }
    )
    trial = {
        "subject": "USUBJID",
        "arm": "TRTP",
        "reference": ARMS[0],
        "better": pick(rng, "lower", "higher"),
    }
    draw = _at_visits if rng.random() < 0.72 else _followed_up
    table, plan, set_aside = draw(rng, people, trial)
    plan["imputation"] |= {"m": SETS, "seed": seed}
    if rng.random() < 0.2:
        plan["analyses"]["main"]["where"] = "PPROTFL == 'Y'"
    return Drawn(table, plan, people.TRTP[people.ITTFL == "Y"].value_counts().to_dict(), set_aside)


def _at_visits(rng: np.random.Generator, people: pd.DataFrame, trial: dict[str, Any]) -> tuple[Any, ...]:
    size, weeks = len(people), 4 * np.arange(1, pick(rng, 2, 3, 3) + 1)
    engine = pick(rng, *_ENGINES)
    levels = pick(rng, [0, 1], [1, 2, 3, 4]) if engine == "latent_normal" else None
    model = pick(rng, *(_MODELS_OF_LEVELS if levels else _MODELS))
    base = rng.normal(30, 4, size)
    values = (
        9 + 0.7 * base[:, None] + 2.5 * (rng.normal(size=(size, 1)) + rng.normal(size=(size, len(weeks))))
    )
    values += np.outer(ARMS[0] != people.TRTP, weeks) * rng.normal(0, 0.15)
    if levels:
        cuts = [30] if len(levels) == 2 else [27, 30, 33]
        base, values = (np.take(levels, np.digitize(each, cuts)).astype(float) for each in (base, values))
    elif rng.random() < 0.4:
        base, values = base.round(), values.round()
    position = np.arange(len(weeks))
    left = np.where(rng.random(size) < 0.25, rng.integers(0, len(weeks), size), len(weeks))
    assumptions = _assumptions(engine, model)
    if "last_mean_carried_forward" in (chosen := [pick(rng, *assumptions) for _ in range(3)]):
        left = np.maximum(left, 1)
    is_seen = (position < left[:, None]) & (rng.random(values.shape) > 0.04 * (position > 0))
    outcome, measure = ("AVAL", "value") if levels else pick(rng, *_MEASURES)
    trial |= {
        "visit": "AVISITN",
        "outcome": outcome,
        "outcome_is": measure,
        "covariates": ["BASE"],
        "baseline": "BASE",
    }
    first_set_aside, rules = _with_events(rng, people, trial, weeks, left, model, chosen, levels)
    for kind, (has_it, onset) in rules.items():
        if trial["on_event"][kind]["strategy"] == "treatment_policy":  # Some come back after it.
            is_seen |= (has_it & (rng.random(size) < 0.5))[:, None] & (position >= onset[:, None])
    rows = people.loc[people.index.repeat(len(weeks) + 1)].reset_index(drop=True)
    rows["AVISITN"], rows["BASE"] = np.tile([0, *weeks], size), base.repeat(len(weeks) + 1)
    rows["AVAL"] = np.column_stack([base, values]).ravel()
    if rng.random() < 0.2 and not any(
        each.get("value") in ("baseline", "own_worst") for each in trial["on_event"].values()
    ):
        rows.loc[rows.USUBJID.isin(people.USUBJID[:3]), "BASE"] = np.nan
    rows["CHG"] = (rows.AVAL - rows.BASE).mask(rows.AVISITN == 0)
    rows["PCHG"] = 100 * rows.CHG / rows.BASE if levels != [0, 1] else np.nan
    rows["MARKER"] = rows.AVAL + rng.normal(0, 3, len(rows))
    if engine in ("joint_normal", "srmi") and rng.random() < 0.5:
        trial["auxiliary"] = ["MARKER"]
    is_kept = np.column_stack([np.ones(size, dtype=bool), is_seen]).ravel()
    set_aside = (np.arange(-1, len(weeks)) >= first_set_aside[:, None]).ravel()
    imputation: dict[str, Any] = {"engine": engine}
    data: dict[str, Any] = {"where": "ITTFL == 'Y' and AVISITN > 0"}
    if levels:
        imputation |= {"after_dropout": chosen[0], "iterations": 60}
        data["columns"] = {"AVAL": {"type": "binary" if len(levels) == 2 else "ordinal", "levels": levels}}
    elif len(assumptions) > 1:
        imputation |= {"after_dropout": chosen[0], "retrieved": {"fallback": ["pooled_arms", "washout"]}}
    plan = {
        "data": data,
        "trial": trial,
        "imputation": imputation,
        "analyses": {"main": _analysis(rng, model, trial, levels, is_mar=set(chosen) == {"mar"})},
    }
    main = plan["analyses"]["main"]
    if main.get("imputed") is not False and "missing" not in main:
        harm = {"lower": 1, "higher": -1}[trial["better"]] * (5 if measure == "percent_change" else 1.5)
        plan["sensitivity"] = {"deltas": {ARMS[1]: [harm]}}
    return rows[is_kept].reset_index(drop=True), plan, set_aside[is_kept]


def _assumptions(engine: str, model: str) -> tuple[str, ...]:
    return tuple(each for each in ASSUMPTIONS[engine] if model != "mmrm" or each not in _APART)


def _with_events(
    rng: np.random.Generator,
    people: pd.DataFrame,
    trial: dict[str, Any],
    weeks: np.ndarray,
    left: np.ndarray,
    model: str,
    assumptions: list[str],
    levels: list[int] | None,
) -> tuple[np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """Adds up to two kinds to the trial. Gives each subject's first visit that is set aside, and who had which when."""
    number = 31.0 if trial["outcome"] == "AVAL" else 1.0
    values: list[Any] = [*map(float, levels)] if levels else ["baseline", "own_worst", "trial_worst", number]
    values += ["failure"] * 3 if model not in ("ancova", "mmrm") else []
    strategies = ["treatment_policy", "hypothetical", "composite"]
    strategies += ["while_on_treatment"] if model == "ancova" and set(assumptions).isdisjoint(_APART) else []
    first, found, listed = np.full(len(people), len(weeks)), {}, []
    trial |= {"on_event": {}, "visit_days": {int(week): 7 * int(week) for week in weeks}}
    for kind, assumption in list(zip(("stop", "other"), assumptions[1:], strict=True))[: rng.integers(3)]:
        rule: dict[str, Any] = {"strategy": pick(rng, *strategies)}
        if rule["strategy"] == "composite":
            rule["value"] = pick(rng, *values)
        elif rule["strategy"] != "while_on_treatment":
            rule["assume"] = assumption
        has_it = rng.random(len(people)) < np.where(left < len(weeks), 0.4, 0.12)
        onset = rng.integers(int(assumption == "last_mean_carried_forward"), len(weeks), len(people))
        flag, day = f"{kind.upper()}FL", f"{kind.upper()}DY"
        people[flag], people[day] = (
            np.where(has_it, "Y", None),
            np.where(has_it, 7 * weeks[onset] - 3, np.nan),
        )
        timing = pick(rng, None, {"day": day}, {"after": f"7 * AVISITN > {day}"})
        if timing is None:
            listed += [
                {"subject": name, "visit": int(week), "event": kind}
                for name, week in zip(people.USUBJID[has_it], weeks[onset][has_it], strict=True)
            ]
        else:
            rule |= {"if": pick(rng, f"{flag} == 'Y'", f"not {flag} != 'Y'"), **timing}
        if rule["strategy"] != "treatment_policy":
            first = np.where(has_it, np.minimum(first, onset), first)
        trial["on_event"][kind], found[kind] = rule, (has_it, onset)
    trial |= {"intercurrent_events": listed} if listed else {}
    return first, found


def _analysis(
    rng: np.random.Generator, model: str, trial: dict[str, Any], levels: list[int] | None, is_mar: bool
) -> dict[str, Any]:
    keys: dict[str, Any] = {"model": model}
    if model in ("responder", "cmh"):
        measures = [("AVAL", np.mean(levels))] if levels else [("AVAL", 30), ("CHG", 0), ("PCHG", 0)]
        column, threshold = pick(rng, *measures)
        keys["responder"] = f"{column} {'<=' if trial['better'] == 'lower' else '>='} {threshold}"
        keys["measure"] = pick(rng, "odds_ratio", "risk_difference")
        keys |= pick(rng, {}, {}, {"bracketed": True}, {"missing": "non_responder"})
    if model == "mmrm" and is_mar and rng.random() < 0.7:
        keys["imputed"] = False
    if model == "mean_score":
        has_failures = any(rule.get("value") == "failure" for rule in trial["on_event"].values())
        keys["scores"] = "modridit" if has_failures else pick(rng, "table", "modridit")
    if model in ("ancova", "proportional_odds", "mean_score") and rng.random() < 0.2:
        keys["subgroups"] = ["SEX"]
    return keys


def _followed_up(rng: np.random.Generator, people: pd.DataFrame, trial: dict[str, Any]) -> tuple[Any, ...]:
    size, is_count = len(people), rng.random() < 0.3
    table = people.assign(AGE=rng.normal(60, 8, size))
    rate = np.exp(0.02 * (table.AGE - 60) + (ARMS[0] != table.TRTP) * rng.normal(0, 0.4)) / 300
    lost, died = rng.exponential(900, size), rng.exponential(4000, size)
    end = np.ceil(np.minimum(365, np.minimum(lost, died)))
    table["REASON"] = np.where(end == 365, "Completed", np.where(lost < died, "Lost", "Death"))
    assumptions = ["mar", "jump_to_reference", "copy_reference", "event_free"]
    trial |= {
        "time": "AVAL",
        "planned_end": 365,
        "reason": "REASON",
        "dropout": ["Lost"],
        "covariates": ["AGE"],
    }
    harm = {"lower": 3, "higher": 1 / 3}[trial["better"]]
    sensitivity: dict[str, Any] = {"multipliers": {ARMS[1]: [harm]}}
    if is_count:
        table["AVAL"], table["EVENTS"] = end, rng.poisson(rng.gamma(1.5, 1 / 1.5, size) * 2.5 * rate * end)
        trial["count"], engine, analysis = "EVENTS", "negative_binomial", {"model": "rate_ratio"}
    else:
        time = np.floor(rng.exponential(1 / rate))
        table["AVAL"], table["CNSR"] = np.minimum(time, end), (time > end).astype(int)
        trial["censor"] = "CNSR"
        engine = pick(rng, "cox", "cox", "weibull", "piecewise_exponential", "kaplan_meier", "risk_score")
        analysis = pick(
            rng,
            {"model": "hazard_ratio"},
            {"model": "log_rank"},
            {"model": "kaplan_meier", "times": [250]},
            {"model": "rmst", "tau": 300},
        )
        assumptions += ["event_at_dropout", "worst_case", "best_case"]
        sensitivity["assumptions"] = ["worst_case"]
    if analysis["model"] != "log_rank" and rng.random() < 0.2:
        analysis["subgroups"] = ["SEX"]
    if analysis["model"] in ("hazard_ratio", "rate_ratio") and rng.random() < 0.3:
        analysis |= {
            "margin": {"lower": 1.3, "higher": 0.75}[trial["better"]],
            "under_null": pick(rng, False, False, True),
        }
    plan = {
        "data": {"where": "ITTFL == 'Y'"},
        "trial": trial,
        "imputation": {"engine": engine, "after_dropout": pick(rng, *assumptions)},
        "analyses": {"main": dict(analysis)},
        "sensitivity": sensitivity,
    }
    return table, plan, np.zeros(size, dtype=bool)
