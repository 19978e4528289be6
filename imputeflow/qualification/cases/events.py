"""Times to an event and counts, against R's answers in reference/events.json."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.qualification.cases.case import Check, Recomputed, recomputed, reference_table, stored_answers

_FILE = "imputeflow/qualification/reference/events.json"
_M = 1000
Entry = Mapping[str, Any]


def entries() -> dict[str, Entry]:
    return stored_answers("events.json")


def is_exact(entry: Entry) -> bool:
    return bool(entry["m"] == 1 or "imputation" not in entry["plan"])


def quick() -> list[Check]:
    return _of_shipped_tables(exact=True)


def full() -> list[Check]:
    return _of_shipped_tables(exact=False)


def _of_shipped_tables(exact: bool) -> list[Check]:
    """The CDISC pilot's table may not be shipped, so its entries are among the tests."""
    chosen = {
        name: each
        for name, each in entries().items()
        if is_exact(each) == exact and each["data"].endswith(".csv")
    }
    return [
        check for name, each in chosen.items() for check in checks_of(name, reference_table(each["data"]))
    ]


def checks_of(name: str, table: pd.DataFrame) -> Iterator[Check]:
    """An exact answer must agree to 1e-6. A random one gets four joint Monte Carlo errors, and 8% of its SE."""
    entry = entries()[name]
    plan, exact = entry["plan"], is_exact(entry)

    def check(quantity: str, target: float, ours: float, tolerance: float) -> Check:
        source = f"R's {entry['package']} {entry['version']} ({name})"
        return recomputed(source, quantity, Recomputed(target, _FILE), float(ours), tolerance)

    def compared(term: str, target: Entry, row: pd.Series) -> Iterator[Check]:
        for key in ("estimate", "std_error", *(("ci_low", "ci_high") if exact else ())):
            if key in target:
                # glm.nb's SE takes the dispersion as known; smim rounds its times down.
                share = (
                    0.08 if not exact else 0.01 if (key, entry["package"]) == ("std_error", "MASS") else 1e-6
                )
                tolerance = share * abs(target[key])
                if key == "estimate" and not exact:
                    tolerance = (
                        2
                        if target["mc_error"] is None
                        else 4 * math.hypot(target["mc_error"], row["mc_error"])
                    )
                yield check(f"{term}: {key}", target[key], row[key], tolerance)

    sets, keys = _sets_of(entry, table)
    for analysis, settings in plan["analyses"].items():
        fits, targets = analyse(sets, **settings, **keys), entry.get("answers", {}).get(analysis, {})
        found = pooled = pool(fits).table
        if shifts := plan.get("sensitivity"):
            explored = fits.sensitivity(**shifts | ({"terms": list(targets)} if targets else {}))
            found = explored.grid.set_index("term")
            for target, (_, row) in zip(entry.get("grid", ()), found.iterrows(), strict=False):
                yield from compared(f"k = {target['multiplier']}", target, row)
            if tip := entry.get("tipping_point"):
                [ours] = explored.tipping_points.itertuples()
                tolerance = 4 * math.hypot(tip["mc_error"], ours.mc_error)
                yield check("The tipping point", tip["multiplier"], ours.multiplier, tolerance)
        for term, target in targets.items():
            yield from compared(f"{analysis}, {term}", target, found.loc[term])
        if (
            settings["model"] == "kaplan_meier"
            and pooled is found
            and (medians := pool(fits).medians) is not None
        ):
            for arm, limits in entry.get("medians", {}).items():
                for key in (key for key, value in limits.items() if value is not None):
                    yield check(f"The median of {arm}: {key}", limits[key], medians.loc[arm, key], 1e-9)


def _sets_of(entry: Entry, table: pd.DataFrame) -> tuple[Any, dict[str, Any]]:
    """With the further keys that their analysis needs."""
    plan = entry["plan"]
    if "imputation" in plan:
        return impute(
            table, trial=plan["trial"], m=2 if is_exact(entry) else _M, seed=1, **plan["imputation"]
        ), {}
    if entry["m"] == 1:
        return table, {"trial": plan["trial"]}
    given = reference_table("events_tte_completed.csv").set_index("USUBJID").groupby("imputation")
    frames = [
        table.assign(
            **{name: table["USUBJID"].map(own[name]).fillna(table[name]) for name in ("AVAL", "CNSR")}
        )
        for _, own in given
    ]
    return frames, {"trial": plan["trial"]}
