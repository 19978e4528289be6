"""A first trial plan for a table in ADaM's basic data structure."""

import re
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from imputeflow.data.kinds import kind_of
from imputeflow.data.read import read_table
from imputeflow.data.starter import noted
from imputeflow.errors import name_some
from imputeflow.plan.data import label
from imputeflow.plan.writing import as_yaml
from imputeflow.trial.visits.table.adam_records import SUMMARIES

_ARMS = ("TRT01P", "TRTP", "TRT01A", "TRTA")
_POPULATIONS = ("FASFL", "ITTFL", "RANDFL")
# What may tell apart a subject's rows at one visit: a time point, a position, another baseline, and so on.
_WITHIN_A_VISIT = ("ATPT", "ATPTN", "BASETYPE", "APERIOD", "VSPOS", "VSLOC", "PARCAT1", "AEVAL")
# Visits that repeat a value of another, or have no fixed time.
_NOT_PLANNED = r"(?i)end ?point|end of|eot\b|last|final|early|unsched|minimum|maximum|overall|screen|baseline"


def is_adam(frame: pd.DataFrame) -> bool:
    has_visits = "AVISITN" in frame and kind_of(frame["AVISITN"]) == "number"
    return has_visits and {"USUBJID", "PARAMCD", "AVAL"} <= set(frame.columns)


def subjects_beside(table: Path) -> Path | None:
    """ADSL, in the same folder and format."""
    wanted = f"adsl{''.join(table.suffixes)}".lower()
    return next((each for each in sorted(table.parent.iterdir()) if each.name.lower() == wanted), None)


@dataclass(frozen=True)
class AdamStarter:
    """`guesses` are the choices that only the user can confirm."""

    text: str
    guesses: list[str]


def adam_plan(
    name: str, frame: pd.DataFrame, data_keys: Mapping[str, object], suite: str, adsl: tuple[Path, str] | None
) -> AdamStarter | None:
    """`adsl` is that file, and its path as the plan writes it. A table with no arm gets no trial plan."""
    subjects = read_table(adsl[0]) if adsl else frame.iloc[:0, :0]
    arm, holder = next(((n, t) for n in _ARMS for t in (subjects, frame) if n in t), (None, frame))
    if arm is None:
        return None
    guesses: list[str] = []
    conditions, rows = _analysis_rows(frame, guesses)
    given = data_keys.get("where")
    if given:
        conditions = [f"({given})" if " or " in str(given) else str(given), *conditions]
    where = " and ".join(conditions)
    has_baseline = "BASE" in rows and rows["BASE"].notna().any()
    outcome = "CHG" if has_baseline and "CHG" in rows and rows["CHG"].notna().any() else "AVAL"
    flag = next((each for each in _POPULATIONS if each in subjects and (subjects[each] == "Y").any()), None)
    reference = _reference(
        holder[holder[flag] == "Y"] if flag and holder is subjects else holder, arm, guesses
    )
    if adsl is None:
        guesses.append(
            "No ADSL lies beside the table, so subjects who have no row in it are not counted. Set trial.subjects."
        )
    population = f", where: \"{flag} == 'Y'\"" if flag else ""
    lines = [
        "# A trial, from its ADaM table. Paths are relative to this file.",
        f"name: {as_yaml(name)}",
        "",
        "data:",
        *(f"  {key}: {as_yaml(value)}" for key, value in ({**data_keys, "where": where}).items() if value),
        f"  columns: {{{outcome}: {{type: continuous}}}}",
        "",
        noted(f"expectations: {as_yaml(suite)}", "a run stops if the table fails these"),
        "",
        "trial:",
        f"  subjects: {{path: {as_yaml(adsl[1])}{population}}}" if adsl else "  # subjects: {path: adsl.xpt}",
        "  subject: USUBJID",
        "  visit: AVISITN",
        f"  outcome: {outcome}",
        f"  outcome_is: {'change' if outcome == 'CHG' else 'value'}",
        noted("  # better: lower", "or higher"),
        f"  arm: {arm}",
        f"  reference: {as_yaml(reference)}",
        *(
            [noted("  covariates: [BASE]", "with an effect at each visit"), "  baseline: BASE"]
            if has_baseline
            else []
        ),
        noted("  # constant_covariates: [SITEGR1]", "with one effect, such as the strata"),
        "  # on_event:",
        "  #   adverse event:",
        "  #     if: \"DCSREAS == 'Adverse Event'\"",
        '  #     after: "ADT > TRTEDT + 3"',
        "  #     strategy: treatment_policy",
        "  #     assume: jump_to_reference",
        "",
        "imputation:",
        noted("  engine: ante_dependence", "missing at random, unless on_event says otherwise"),
        "  m: 100",
        f"  seed: {secrets.randbelow(10**6)}",
        "",
        "analyses:",
        "  primary: {model: ancova}",
    ]
    return AdamStarter("\n".join(lines) + "\n", guesses)


def _analysis_rows(frame: pd.DataFrame, guesses: list[str]) -> tuple[list[str], pd.DataFrame]:
    """The conditions for one parameter's observed values at the planned visits, and the rows that meet them."""
    conditions = []
    counts = frame["PARAMCD"].astype(str).value_counts(sort=False)
    if len(counts) > 1:
        conditions.append(f"PARAMCD == {(code := counts.idxmax())!r}")
        frame = frame[frame["PARAMCD"] == code]
        others = name_some(each for each in counts.index if each != code)
        guesses.append(
            f"The endpoint is {code}, which has the most rows. For another, edit data.where: {others}."
        )
    filters = [(condition, kept) for condition, kept in _filters(frame) if kept.any() and not kept.all()]
    conditions += [condition for condition, _ in filters]
    for _, kept in filters:
        frame = frame[kept[frame.index]]
    for name in (name for name in _WITHIN_A_VISIT if name in frame and frame[name].nunique(dropna=False) > 1):
        if frame.duplicated(["USUBJID", "AVISITN"]).any():
            counts = frame[name].astype(object).value_counts(sort=False, dropna=False)
            is_chosen = frame[name].isna() if pd.isna(chosen := counts.idxmax()) else frame[name] == chosen
            written = repr(chosen) if isinstance(chosen, str) else label(chosen)
            conditions.append(f"missing({name})" if pd.isna(chosen) else f"{name} == {written}")
            frame = frame[is_chosen]
            guesses.append(
                f"A visit has a row for each {name}, and the plan takes those with {conditions[-1]}. For another, edit "
                f"data.where: {name_some(label(each) for each in counts.index.dropna() if each != chosen)}."
            )
    return conditions, frame


def _filters(frame: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    visits = frame["AVISITN"]
    if "ANL01FL" in frame:
        yield "ANL01FL == 'Y'", frame["ANL01FL"] == "Y"
    if "DTYPE" in frame:
        summaries = [each for each in SUMMARIES[:1] if (frame["DTYPE"].astype(str) == each).any()]
        kept = frame["DTYPE"].isna() | frame["DTYPE"].isin(summaries)
        yield f"DTYPE in {['', *summaries]}" if summaries else "missing(DTYPE)", kept
    at_baseline = visits[frame["ABLFL"] == "Y"].dropna() if "ABLFL" in frame else visits[:0]
    start = at_baseline.mode().max() if len(at_baseline) else 0
    yield f"AVISITN > {label(float(start))}", visits > start
    if "AVISIT" in frame:
        is_other = frame["AVISIT"].astype(str).str.contains(_NOT_PLANNED) & (visits > start)
        if others := sorted(visits[is_other].unique().tolist()):
            yield f"AVISITN not in [{', '.join(map(label, others))}]", ~visits.isin(others)


def _reference(table: pd.DataFrame, arm: str, guesses: list[str]) -> object:
    ordered = table.sort_values(f"{arm}N" if f"{arm}N" in table else arm)
    arms = ordered[arm].dropna().unique().tolist()
    controls = [each for each in arms if re.fullmatch(r"(?i)placebo|control|vehicle|sham", str(each).strip())]
    if len(controls) != 1:
        guesses.append(
            f"The reference arm is {arms[0]}, the first. Correct trial.reference if it is another."
        )
    return (controls if len(controls) == 1 else arms)[0]
