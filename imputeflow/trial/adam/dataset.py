"""A trial's imputed sets as one ADaM dataset, with a table of its variables beside it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

from imputeflow.data.export import write_csv
from imputeflow.errors import PlanError, UsageError, require_columns
from imputeflow.study.recorded import RecordedPart
from imputeflow.trial.adam.dataset_json import write_dataset_json
from imputeflow.trial.adam.rows import ORDER, AdamRows
from imputeflow.trial.adam.transport import require_fit, write_transport
from imputeflow.trial.adam.variables import EMPTY, Stream, Variable
from imputeflow.trial.endpoint import trial_of

_KEYS = ("STUDYID", "AGRPID", "IMPNUM", "USUBJID", "PARAMCD", "AVISITN", "DTYPE")
_RUN = Variable("RUNID", "imputeflow Run ID", "text", "Assigned", "The recorded run that this file is from.")


def adam_files(
    parts: Sequence[RecordedPart], path: Path
) -> tuple[dict[Path, Callable[[Path], object]], list[str]]:
    """As `Endpoint.adam_files`."""
    settings, suffix = parts[0].settings, path.suffix.lower()
    notes = [
        f"The estimand '{each.name}' is left out, since it has no sets."
        for each in parts
        if not each.results.m
    ]
    if len(notes) == len(parts):
        raise UsageError("No sets were drawn, since no analysis uses an imputed value.")
    name = settings.dataset or path.stem.upper()
    if suffix == ".xpt" and name.lower() != path.stem.lower():
        raise UsageError(f"A transport file is named as its dataset. Write it to {name.lower()}.xpt.")
    criteria: list[str] = []
    drawn = [each for each in sorted(parts, key=lambda each: each.name or "") if each.results.m]
    rows = [trial_of(each.plan.endpoint).adam_rows(each, criteria) for each in drawn]
    kinds = {(one.code, each.plan.endpoint.engine_kinds) for one, each in zip(rows, drawn, strict=True)}
    if len(kinds) > len(dict(kinds)):
        raise UsageError(
            "Endpoints of two kinds would share one PARAMCD. Export each by itself, with --estimand."
        )
    for one, other in permutations(rows, 2):
        one.add_subject_columns(other)
    variables = _variables(rows) | {_RUN.name: _RUN}
    names = _renamed(variables, settings.rename)
    require_columns(settings.labels, [*variables, *names.values()], ("submission", "labels"))
    keys = [name for name in _KEYS if name in variables]
    described = [
        replace(
            each,
            name=names[own],
            label=settings.labels.get(names[own]) or settings.labels.get(own) or each.label,
            key=keys.index(own) + 1 if own in keys else None,
        )
        for own, each in variables.items()
    ]
    label, time = settings.label or "Multiply Imputed Analysis Dataset", parts[0].ended
    blocks = partial(_blocks, rows, variables, names, parts[0].run_id)
    stream = Stream(name, label, str(parts[0].study), time, described, blocks).measured()
    if suffix == ".xpt":
        require_fit(stream)
    write = (
        partial(write_transport, stream)
        if suffix == ".xpt"
        else partial(write_dataset_json, stream, suffix == ".ndjson")
    )
    beside = path.with_name(f"{path.stem}-variables.csv")
    return {path: write, beside: partial(write_csv, stream.described())}, [
        *notes,
        *dict.fromkeys(note for each in rows for note in each.notes),
        f"{beside} describes each variable.",
    ]


def _variables(rows: Sequence[AdamRows]) -> dict[str, Variable]:
    """Those of all estimands. The table's own columns follow the arm, and the criteria follow the values."""
    variables: dict[str, Variable] = {}
    for name, each in (item for one in rows for item in one.variables.items()):
        earlier = variables.setdefault(name, each)
        if each.derivation not in earlier.derivation:
            variables[name] = replace(
                earlier, derivation=f"{earlier.derivation} In the next AGRPID: {each.derivation}"
            )

    def place(name: str) -> float:
        after = "PCHG" if name.startswith("CRIT") else "AVISITN" if name in ("ADT", "ADTM", "ADY") else "TRTP"
        return ORDER.index(name) if name in ORDER else ORDER.index(after) + 0.5

    return {name: variables[name] for name in sorted(variables, key=place)}


def _renamed(variables: Mapping[str, Variable], rename: Mapping[str, str]) -> dict[str, str]:
    key = ("submission", "rename")
    done = {old for old, new in rename.items() if new in variables and old.upper() in ORDER}
    require_columns(set(rename) - done, variables, key)
    names = {name: name if name in done else rename.get(name, name) for name in variables}
    spellings = [name.upper() for name in names.values()]
    if repeated := [name for name in spellings if spellings.count(name) > 1]:
        raise PlanError(f"Two variables would be named {repeated[0]}. Give one another name here.", key)
    return names


def _blocks(
    rows: Sequence[AdamRows], variables: Mapping[str, Variable], names: Mapping[str, str], run_id: str
) -> Iterator[pd.DataFrame]:
    written = pd.Series(dtype=float)
    for block in (block for each in rows for block in each.blocks()):
        subjects = pd.Series(block["USUBJID"], dtype=object)
        block["ASEQ"] = (
            subjects.map(written).fillna(0) + subjects.groupby(subjects).cumcount() + 1
        ).to_numpy(float)
        block[_RUN.name] = np.full(len(subjects), run_id, dtype=object)
        written = written.add(subjects.value_counts(), fill_value=0)
        columns = {
            names[name]: block[name]
            if name in block
            else np.full(len(subjects), EMPTY.get(each.type, np.nan))
            for name, each in variables.items()
        }
        yield pd.DataFrame({name: pd.Series(cells, dtype=cells.dtype) for name, cells in columns.items()})
