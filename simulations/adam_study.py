"""Writes the tutorial's simulated study to configs/data/adam. Run: python -m simulations.adam_study

Two doses against placebo, and a symptom score at weeks 4, 8 and 12, on which lower is better. The true differences at
week 12, on treatment, are -1.5 and -3. Who stops for an adverse event loses the effect. The second cut adds 30
subjects, and corrects one score.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from imputeflow.trial.adam.transport import write_transport
from imputeflow.trial.adam.variables import Stream, Variable

ARMS, WEEKS, FIRST_CUT, SUBJECTS = ("Placebo", "Low Dose", "High Dose"), (0, 4, 8, 12), 210, 240
LABELS = {
    "STUDYID": "Study Identifier",
    "USUBJID": "Unique Subject Identifier",
    "SITEGR1": "Pooled Site Group 1",
    "SEX": "Sex",
    "TRT01P": "Planned Treatment for Period 01",
    "TRTP": "Planned Treatment",
    "TRTSDT": "Date of First Exposure to Treatment",
    "TRTEDT": "Date of Last Exposure to Treatment",
    "DCSREAS": "Reason for Discontinuation from Study",
    "ITTFL": "Intent-To-Treat Population Flag",
    "ASEQ": "Analysis Sequence Number",
    "PARAMCD": "Parameter Code",
    "PARAM": "Parameter",
    "AVISIT": "Analysis Visit",
    "AVISITN": "Analysis Visit (N)",
    "ADT": "Analysis Date",
    "AVAL": "Analysis Value",
    "BASE": "Baseline Value",
    "CHG": "Change from Baseline",
    "ABLFL": "Baseline Record Flag",
    "ANL01FL": "Analysis Flag 01",
    "DTYPE": "Derivation Type",
}


def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    subjects, rows = [], []
    for number in range(SUBJECTS):
        dose, site = number % 3, int(rng.integers(1, 5))
        start = pd.Timestamp("2025-01-06") + pd.Timedelta(days=number)
        reason = rng.choice(
            ["", "Adverse Event", "Withdrawal by Subject"], p=[0.8 - 0.06 * dose, 0.08 + 0.06 * dose, 0.12]
        )
        days = int(rng.integers(10, 80)) if reason else 87
        who = {"STUDYID": "SIM01", "USUBJID": f"SIM01-{number + 1:03}"}
        own = {"SITEGR1": f"Site {site}", "SEX": rng.choice(["F", "M"]), "TRT01P": ARMS[dose], "ITTFL": "Y"}
        subjects.append(
            who | own | {"TRTSDT": start, "TRTEDT": start + pd.Timedelta(days=days), "DCSREAS": reason}
        )
        level, returns = rng.normal(30 + site / 2, 4), rng.random() < 0.25
        scores = {}
        for week in WEEKS:
            is_on = 7 * week <= days
            effect = -1.5 * dose * week / 12 * (is_on or reason != "Adverse Event")
            if not week or ((is_on or returns) and rng.random() > 0.03):
                scores[week] = round(level - week / 6 + effect + rng.normal(0, 3))
        for code, name, unit in (("SYMTOT", "Symptom Total Score", 1), ("SYMSLP", "Sleep Item", 8)):
            for week in WEEKS if code == "SYMTOT" else scores:
                seen = max(each for each in scores if each <= week)
                value, base = scores[seen] // unit, scores[0] // unit
                rows.append(
                    who
                    | {"TRTP": ARMS[dose], "PARAMCD": code, "PARAM": name, "AVISITN": week}
                    | {
                        "AVISIT": f"Week {week}" if week else "Baseline",
                        "ADT": start + pd.Timedelta(weeks=seen),
                    }
                    | {"AVAL": value, "BASE": base, "CHG": value - base if week else np.nan}
                    | {"ABLFL": "" if week else "Y", "ANL01FL": "Y", "DTYPE": "" if seen == week else "LOCF"}
                )
    outcomes = pd.DataFrame(rows)
    return pd.DataFrame(subjects), outcomes.assign(ASEQ=outcomes.groupby("USUBJID").cumcount() + 1)


def write(table: pd.DataFrame, label: str, path: Path) -> None:
    kinds = {
        name: {"M": "date", "O": "text"}.get(values.dtype.kind, "float") for name, values in table.items()
    }
    table = table.astype({name: float for name, kind in kinds.items() if kind == "float"})
    variables = [Variable(name, LABELS[name], kind, "Assigned", "") for name, kind in kinds.items()]
    stream = Stream(
        path.stem.upper(), label, "SIM01", "2026-01-01T00:00:00", variables, lambda: iter([table])
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    write_transport(stream.measured(), path)


def main() -> None:
    subjects, outcomes = simulate(np.random.default_rng(1))
    early = outcomes[outcomes.USUBJID.isin(subjects.USUBJID[:FIRST_CUT])].copy()
    mistyped = early.index[(early.PARAMCD == "SYMTOT") & (early.AVISITN == 12) & (early.DTYPE == "")][0]
    early.loc[mistyped, ["AVAL", "CHG"]] += 10
    folder = Path(__file__).parents[1] / "configs" / "data" / "adam"
    for cut, (adsl, adeff) in {"cut1": (subjects[:FIRST_CUT], early), "cut2": (subjects, outcomes)}.items():
        write(adsl, "Subject-Level Analysis Dataset", folder / cut / "adsl.xpt")
        write(adeff, "Efficacy Analysis Dataset", folder / cut / "adeff.xpt")


if __name__ == "__main__":
    main()
