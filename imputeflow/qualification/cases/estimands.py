"""The analyses of a phase 3 plan, against SAS's stored output and R's answers in reference/estimands.json."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.analysis.pool import Pooled, pool
from imputeflow.api import analyse, impute
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling.inference import p_values
from imputeflow.pooling.multiplicity import adjust
from imputeflow.qualification.cases.case import Check, Recomputed, recomputed, reference_table, stored_answers
from imputeflow.trial.visits.models.counts import Counts
from imputeflow.trial.visits.models.reml import Reml
from imputeflow.trial.visits.models.structures import structure_of

_FILE = "imputeflow/qualification/reference/estimands.json"
_RESPONDER = "CHG <= -0.95"
_INFERENCES = ("kenward_roger_linear", "kenward_roger", "sandwich")
_COMPLETED = {
    "subject": "USUBJID",
    "outcome": ["CHG"],
    "arm": "TRTP",
    "reference": "Placebo",
    "better": "lower",
}
_COMPLETED |= {"covariates": ["BASE", "REGION"]}
HYPOTHETICAL = {"strategy": "hypothetical"}
FAILURE = {"strategy": "composite", "value": "failure"}


def targets() -> dict[str, Any]:
    return stored_answers("estimands.json")


def trial(stopping: Mapping[str, Any], death: Mapping[str, Any] | None = None, **keys: Any) -> dict[str, Any]:
    """The simulated trial's section. Discontinuation and rescue share a strategy, and by default death does too."""
    return {
        "subject": "USUBJID",
        "visit": "AVISITN",
        "outcome": "CHG",
        "arm": "TRTP",
        "reference": "Placebo",
        "covariates": ["BASE", "REGION"],
        "baseline": "BASE",
        "outcome_is": "change",
        "better": "lower",
        "intercurrent_events": reference_table("estimands_events.csv"),
        "on_event": {"discontinuation": stopping, "rescue": stopping, "death": death or stopping},
        **keys,
    }


def policy(assume: str, **keys: Any) -> dict[str, Any]:
    return trial(
        {"strategy": "treatment_policy", "assume": assume},
        {"strategy": "composite", "value": "baseline"},
        **keys,
    )


def imputed(section: Mapping[str, Any], **keys: Any) -> ImputedSets:
    defaults: dict[str, Any] = {"engine": "ante_dependence", "m": 1000, "seed": 1}
    return impute(reference_table("estimands_trial.csv"), trial=section, **defaults | keys)


def quick() -> list[Check]:
    parts = (_sas_mmrm, _sas_tests, _mmrm, _conditional_means, _binary, _pooled, _multiplicity)
    return [check for part in parts for check in part()]


def full() -> list[Check]:
    """Each assumption at m = 1000."""
    checks, mar = [], imputed(trial(HYPOTHETICAL))
    two_steps = {"engine": "mcmc_monotone", "arms": "separate"}
    copying = trial(HYPOTHETICAL | {"assume": "copy_reference"})
    fewest = targets()["retrieved_pooled_arms"]["min_donors"]
    for name, sets, keys in (
        ("hypothetical", mar, {}),
        ("under_null", mar, {"margin": targets()["under_null"]["margin"], "under_null": True}),
        ("two_step", imputed(trial(HYPOTHETICAL), **two_steps), {}),
        ("two_step_control_based", imputed(copying, after_dropout="copy_reference", **two_steps), {}),
        ("while_on_treatment", imputed(trial({"strategy": "while_on_treatment"})), {}),
        ("policy_mar", imputed(policy("mar")), {}),
        ("washout", imputed(policy("washout")), {}),
        ("return_to_baseline", imputed(policy("return_to_baseline")), {}),
        *(
            (name, imputed(policy("retrieved_dropout"), retrieved=retrieved), {})
            for name, retrieved in (
                ("retrieved_dropout", {}),
                ("retrieved_last_value", {"predictors": ["BASE", "last_before_event"]}),
                ("retrieved_pooled_arms", {"min_donors": fewest, "fallback": ["pooled_arms"]}),
            )
        ),
        (
            "non_responder_mi",
            imputed(trial(FAILURE)),
            {"model": "cmh", "responder": _RESPONDER, "strata": "REGION"},
        ),
    ):
        analysis: dict[str, Any] = {"model": "ancova", **keys}
        table = pool(analyse(sets, **analysis)).table
        for term, row in targets()[name]["terms"].items():
            for key, share in (("estimate", 0.15), ("std_error", 0.05)):
                checks.append(
                    _check(name, f"{term}: {key}", row[key], table.loc[term, key], share * row["std_error"])
                )
    return checks


def _check(name: str, quantity: str, target: float, ours: float, tolerance: float) -> Check:
    entry = targets()[name]
    if entry["kind"] == "SAS's stored output":
        return Check(
            f"SAS's stored output ({name}; {entry['version']})", quantity, target, float(ours), tolerance
        )
    note = "The target is from the formula that gives SAS's." if quantity.endswith("se_kenward_roger") else ""
    source = f"R's {entry['version']} ({name})"
    return recomputed(source, quantity, Recomputed(target, _FILE), float(ours), tolerance, note)


def _exact(
    name: str, what: str, wanted: Mapping[str, Any], ours: Any, tolerance: float = 1e-6
) -> Iterator[Check]:
    """The targets have eight digits, so a large df is held to a share of itself. So is a tiny p-value."""
    for key, value in wanted.items():
        scale = abs(value) if key == "df" or key == "df2" else min(1, 1e4 * value) if key[:2] == "p_" else 1
        yield _check(name, f"{what}: {key}", value, ours[key], tolerance * scale)


def fitted(name: str, what: str, wanted: Mapping[str, Any], ours: Any) -> Iterator[Check]:
    """Two optimisers stop at slightly different points: 0.002 SE, 0.2% of an SE, 0.5% of the df, 0.001 of deviance."""
    error = wanted.get("std_error") or wanted.get("se_kenward_roger") or ours["std_error"]
    for key, value in ((key, value) for key, value in wanted.items() if value is not None):
        tolerance = {"df": 0.005 * value, "deviance": 0.001}.get(
            key, 0.002 * (value if key[:3] == "se_" else error)
        )
        yield _check(name, f"{what}: {key}", value, ours[key], tolerance)


def _sas_mmrm() -> Iterator[Check]:
    """SAS's models have no effects of the visit, so these call the fitting routine itself."""
    table = reference_table("estimands_fev.csv")
    wide = table.pivot(index=["USUBJID", "ARMCD"], columns="AVISIT", values="FEV1").dropna(how="all")
    y, arm = wide.to_numpy() - 40, (wide.index.get_level_values("ARMCD") == "TRT").astype(int)
    x = np.column_stack([np.ones(len(y)), arm])
    for structure, wanted in targets()["sas_fev"]["structures"].items():
        fit = Reml(x, y, np.tile(np.eye(2), (4, 1)), structure_of(structure, 4), 0 * arm)
        variances = (fit.kenward_roger(linear=True), fit.kenward_roger(linear=False), fit.sandwich())
        ours = {f"se_{name}": np.sqrt(each[1, 1]) for name, each in zip(_INFERENCES, variances, strict=True)}
        ours |= {"estimate": fit.coefficients[1], "df": fit.df(np.eye(2))[1], "deviance": fit.deviance}
        yield from fitted("sas_fev", structure, wanted, ours)
    for structure, deviance in targets()["sas_fev_by_arm"]["deviance"].items():
        fit = Reml(x[:, :1], y, np.ones((4, 1)), structure_of(structure, 4), arm)
        yield _check("sas_fev_by_arm", f"{structure}: deviance", deviance, fit.deviance, 0.001)
    keys = {"subject": "USUBJID", "visit": "AVISIT", "outcome": "FEV1", "arm": "ARMCD", "reference": "PBO"}
    df = observed_mmrm(table, keys, inference="sandwich").table["df"].iloc[0]
    yield _check("sas_fev", "df of the sandwich", targets()["sas_fev"]["df_sandwich"], df, 0)
    pooled = observed_mmrm(table, keys | {"constant_covariates": ["RACE", "SEX"]}, lsmeans="equal")
    entry = targets()["sas_fev_ls_means"]
    yield _check("sas_fev_ls_means", "deviance", entry["deviance"], _deviance(pooled), 0.001)
    for term, row in entry["terms"].items():
        for key, value in row.items():
            yield _check(
                "sas_fev_ls_means",
                f"{term}: {key}",
                value,
                pooled.table.loc[term, key],
                1 if key == "df" else 0.001,
            )


def _deviance(pooled: Pooled) -> float:
    assert pooled.covariance is not None and pooled.covariance.deviance is not None
    return pooled.covariance.deviance


def observed_mmrm(table: pd.DataFrame, section: Mapping[str, Any], **keys: Any) -> Pooled:
    return pool(analyse(table, trial=section, model="mmrm", imputed=False, **keys))


def mmrm_figures(table: pd.DataFrame, section: Mapping[str, Any], term: str, **keys: Any) -> dict[str, float]:
    pooled = observed_mmrm(table, section, **keys)
    others = {f"se_{name}": observed_mmrm(table, section, inference=name, **keys) for name in _INFERENCES}
    errors = {key: each.table.loc[term, "std_error"] for key, each in others.items()}
    return {**pooled.table.loc[term], **errors, "deviance": _deviance(pooled)}


def _mmrm() -> Iterator[Check]:
    table, term = reference_table("estimands_trial.csv"), targets()["mmrm"]["term"]
    section = trial(HYPOTHETICAL, covariates=["BASE"], constant_covariates=["REGION"])
    for key, by_arm in (("structures", False), ("by_arm", True)):
        for structure, wanted in targets()["mmrm"][key].items():
            ours = mmrm_figures(table, section, term, covariance=structure, covariance_by_arm=by_arm)
            yield from fitted("mmrm", f"{structure}, by arm" if by_arm else structure, wanted, ours)
    for weights, terms in targets()["ls_means"]["weights"].items():
        means = observed_mmrm(table, section, lsmeans=weights).table
        for mean, wanted in terms.items():
            yield from fitted("ls_means", f"{weights}, {mean}", wanted, means.loc[mean])
    logged = observed_mmrm(table, section | {"outcome": "AVAL", "outcome_is": "value", "scale": "log"})
    yield from fitted("log_scale", term, targets()["log_scale"]["fit"], logged.table.loc[term])
    stopped, entry = reference_table("estimands_events.csv")["USUBJID"], targets()["mmrm_fallback"]
    stayed = table["USUBJID"][
        (table["AVISITN"] == 26) & table["CHG"].notna() & ~table["USUBJID"].isin(stopped)
    ]
    table["CHG"] = table["CHG"].mask(table["USUBJID"].isin(stayed) & (table["AVISITN"] == 6))
    yield from fitted(
        "mmrm_fallback",
        entry["chosen"],
        entry["fit"],
        mmrm_figures(table, section, term, covariance=entry["order"]),
    )


def _conditional_means() -> Iterator[Check]:
    mixed = trial(HYPOTHETICAL, {"strategy": "composite", "value": "own_worst"})
    mixed["on_event"]["discontinuation"] = {"strategy": "treatment_policy", "assume": "jump_to_reference"}
    for name, sets in (
        ("mixed_strategies", imputed(mixed, m=2)),
        (
            "retrieved_shift_by_visit",
            imputed(policy("retrieved_dropout"), m=2, retrieved={"model": "shift_by_visit"}),
        ),
    ):
        table = analyse(sets, model="ancova").conditional_mean
        for term, wanted in targets()[name]["terms"].items():
            yield from fitted(name, term, wanted, table.loc[term])


def cmh_tables(sets: Any, **keys: Any) -> dict[str, pd.DataFrame]:
    variants: dict[str, Mapping[str, Any]] = {
        "sato": {"test": "wald"},
        "greenland_robins": {"variance": "greenland_robins", "test": "wald"},
        "log_odds_ratio": {"measure": "odds_ratio", "test": "wald"},
        "log_risk_ratio": {"measure": "risk_ratio", "test": "wald"},
        "signed_root": {"interval": "miettinen_nurminen"},
        "wilson_hilferty": {"test": "wilson_hilferty"},
    }
    return {name: pool(analyse(sets, model="cmh", **keys, **own)).table for name, own in variants.items()}


def _cmh_figures(tables: Mapping[str, pd.DataFrame], term: str) -> dict[str, float]:
    rows = {name: table.loc[term] for name, table in tables.items()}
    test = rows["signed_root"]
    ours = {
        "chi_square": test.chi_square,
        "p_value": test.p_value,
        "mn_low": test.ci_low,
        "mn_high": test.ci_high,
    }
    ours |= {name: row.estimate for name, row in rows.items()} | {"risk_difference": test.estimate}
    return ours | {f"se_{name}": row.std_error for name, row in rows.items()}


def _sas_tests() -> Iterator[Check]:
    entry, section = targets()["sas_cmh"], {"outcome": ["y"], "arm": "arm", "reference": "0"}
    counts = entry["counts"]
    rows = [
        (arm, f"s{stratum}", float(subject < x))
        for arm in "10"
        for stratum, (x, n) in enumerate(zip(counts[f"x{arm}"], counts[f"n{arm}"], strict=True))
        for subject in range(n)
    ]
    table, term = pd.DataFrame(rows, columns=["arm", "stratum", "y"]), "1 - 0 @ y"
    tables = cmh_tables(table, trial=section, strata="stratum")
    ours = _cmh_figures(tables, term)
    yield from _exact(
        "sas_cmh",
        "CMH",
        {key: entry[key] for key in ("chi_square", "p_value", "risk_difference", "se_sato")},
        ours,
        1e-4,
    )
    for key, value in entry["r"].items():
        yield recomputed("R's metafor and ratesci (sas_cmh)", key, Recomputed(value, _FILE), ours[key], 1e-6)
    for name in ("odds_ratio", "risk_ratio"):
        wanted = dict(zip(("ratio", "ratio_ci_low", "ratio_ci_high"), entry[name], strict=True))
        yield from _exact("sas_cmh", name, wanted, tables[f"log_{name}"].loc[term], 1e-4)
    for (name, part), limits in zip(
        table.groupby("stratum"), entry["miettinen_nurminen_in_each_stratum"], strict=True
    ):
        row = pool(analyse(part, trial=section, model="cmh", interval="miettinen_nurminen")).table.loc[term]
        yield from _exact(
            "sas_cmh", f"score limits in {name}", {"ci_low": limits[0], "ci_high": limits[1]}, row, 1e-4
        )
    entry = targets()["sas_hodges_lehmann"]
    table = pd.DataFrame(
        [("1", y) for y in entry["arm"]] + [("0", y) for y in entry["reference"]], columns=["arm", "y"]
    )
    row = pool(analyse(table, trial=section, model="rank")).table.loc[term].rename({"p_value": "p_wilcoxon"})
    wanted = {key: entry[key] for key in ("estimate", "ci_low", "ci_high", "std_error", "p_wilcoxon")}
    yield from _exact("sas_hodges_lehmann", "Shift", wanted, row, 1e-4)


def _binary() -> Iterator[Check]:
    keys: dict[str, Any] = {"responder": _RESPONDER, "missing": "non_responder"}
    tables = cmh_tables(reference_table("estimands_trial.csv"), trial=trial(FAILURE), strata="REGION", **keys)
    for term, wanted in targets()["non_responder"]["terms"].items():
        yield from _exact("non_responder", term, wanted, _cmh_figures(tables, term))
    entry, sets = (
        targets()["binary_tipping"],
        imputed(trial({"strategy": "treatment_policy", "assume": "mar"}, FAILURE), m=2),
    )
    grid = analyse(sets, model="cmh", **keys).sensitivity(responders="exhaustive", terms=entry["term"]).grid
    p, held = grid.set_index(["in_arm", "in_reference"])["p_value"], grid[grid["holds"]]
    ours = {
        "cells": len(grid),
        "significant": len(held),
        "p_none_respond": p[0, 0],
        "p_worst_case": p[0].iloc[-1],
    }
    yield from _exact("binary_tipping", entry["term"], {key: entry[key] for key in ours}, ours)
    fewest = dict(enumerate(entry["fewest_in_arm_for_each_count_in_reference"]))
    ours = held.groupby("in_reference")["in_arm"].min().rename(str)
    yield from _exact("binary_tipping", "Fewest that hold", {str(j): i for j, i in fewest.items()}, ours)


def _pooled() -> Iterator[Check]:
    sets = [frame for _, frame in reference_table("estimands_completed.csv").groupby("imputation")]

    def pooled(model: str, **keys: Any) -> Pooled:
        return pool(analyse(sets, model=model, trial=_COMPLETED, **keys))

    tables = cmh_tables(sets, trial=_COMPLETED, responder=_RESPONDER, strata="REGION")
    each_set = analyse(sets, model="cmh", trial=_COMPLETED, responder=_RESPONDER, strata="REGION")
    for term, entry in targets()["pooled_cmh"]["terms"].items():
        for name in ("sato", "greenland_robins", "log_odds_ratio", "log_risk_ratio"):
            yield from _exact("pooled_cmh", f"{term}, {name}", entry[name], tables[name].loc[term])
        ours = {f"p_{name}": tables[name].loc[term, "p_value"] for name in ("signed_root", "wilson_hilferty")}
        yield from _exact("pooled_cmh", term, {key: entry[key] for key in ours}, ours)
        limits = dict(zip(("ci_low", "ci_high"), entry["miettinen_nurminen"], strict=True))
        yield from _exact("pooled_cmh", f"{term}, score limits", limits, tables["signed_root"].loc[term])
        for number, (fit, value) in enumerate(zip(each_set, entry["chi_squares"], strict=True), 1):
            yield _check(
                "pooled_cmh",
                f"{term}: CMH in set {number}",
                value,
                Counts(*fit.evidence[term]).deviate() ** 2,
                1e-6,
            )
    for variance, terms in targets()["pooled_standardised"]["variance"].items():
        table = pooled("responder", responder=_RESPONDER, measure="risk_difference", variance=variance).table
        for term, wanted in terms.items():
            yield from _exact("pooled_standardised", f"{term}, {variance}", wanted, table.loc[term])
    tables = {
        "p_wilcoxon": pooled("rank").table,
        "p_van_elteren": pooled("rank", strata="REGION").table,
        "p_rank_ancova": pooled("rank", strata="REGION", covariates="BASE").table,
    }
    for term, entry in targets()["pooled_ranks"]["terms"].items():
        # The table's p is the rank test's. The target's is that of the shift over its standard error.
        shift = tables["p_wilcoxon"].loc[term].copy()
        shift["p_value"] = p_values(shift.estimate, shift.std_error**2, shift.df)
        yield from _exact("pooled_ranks", term, entry["hodges_lehmann"], shift)
        ours = {key: table.loc[term, "p_value"] for key, table in tables.items()}
        yield from _exact("pooled_ranks", term, {key: entry[key] for key in ours}, ours)
    entry, found = targets()["pooled_subgroups"], pooled("ancova", subgroups="SEX")
    assert found.subgroups is not None and found.interactions is not None
    for level, terms in entry["levels"].items():
        for term, wanted in terms.items():
            yield from _exact(
                "pooled_subgroups",
                f"{term} in {level}",
                wanted,
                found.subgroups.set_index(["level", "term"]).loc[level, term],
            )
    yield from _exact(
        "pooled_subgroups",
        "Interaction",
        entry["interaction"],
        found.interactions.iloc[0].rename({"statistic": "F"}),
    )
    entry = targets()["pooled_margin"]
    table = pooled("ancova", margin=entry["margin"]).table
    for term, wanted in entry["terms"].items():
        yield from _exact("pooled_margin", term, wanted, table.loc[term])


def _multiplicity() -> Iterator[Check]:
    entry = targets()["multiplicity"]
    for method in ("fixed_sequence", "holm", "hochberg"):
        for at, ours in enumerate(adjust(entry["p"], method)):
            yield _check("multiplicity", f"{method}: p {at + 1}", entry[method][at], ours, 1e-6)
