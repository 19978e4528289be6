"""Each target takes any bytes, and may raise only an ImputeflowError. Its seeds are valid inputs."""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from imputeflow.data.formats import delimited  # noqa: F401  Imported here, so that it is instrumented.
from imputeflow.data.read import load_dataset
from imputeflow.data.summary import summarise
from imputeflow.errors import ImputeflowError
from imputeflow.plan.data import DataPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.load import load_plan
from imputeflow.plan.rewriting import outline_of
from imputeflow.record.store.files import canonical, digest
from imputeflow.record.store.ledger import Ledger, find_run, runs_in
from imputeflow.record.store.workspace import Workspace
from imputeflow.validation.row_conditions import ConditionError, columns_in, rows_where
from imputeflow.validation.suites import condition_of

_TABLE = pd.DataFrame(
    {
        "x": [1.5, np.nan, -2],
        "n": [1, 2, 3],
        "arm": ["a", None, "b"],
        "day": pd.to_datetime(["2024-01-31", None, "9999-12-31"]),
        "ok": [True, False, True],
    }
)


@dataclass(frozen=True)
class Target:
    parse: Callable[[bytes, Path], object]
    seeds: tuple[bytes, ...]

    def __call__(self, content: bytes, folder: Path) -> None:
        with suppress(ImputeflowError), warnings.catch_warnings(action="ignore"):
            self.parse(content, folder)


def _text(content: bytes) -> str:
    return content.decode(errors="surrogateescape")


def _formula(content: bytes, folder: Path) -> object:
    return outline_of(_text(content)).columns


def _expression(content: bytes, folder: Path) -> object:
    return parse_expression(_text(content)).evaluate(_TABLE)


def _row_condition(content: bytes, folder: Path) -> object:
    """As text, and as the object that Great Expectations saves."""
    given: object = _text(content)
    with suppress(ValueError, RecursionError):
        given = json.loads(content)
    condition = condition_of(
        {"kwargs": {"row_condition": given, "condition_parser": "great_expectations"}}, "It"
    )
    with suppress(ConditionError):
        if condition and set(columns_in(condition)) <= set(_TABLE):
            return rows_where(condition, _TABLE)
    return None


def _delimited(content: bytes, folder: Path) -> object:
    (folder / "table.csv").write_bytes(content)
    try:
        return summarise(load_dataset(DataPlan(path=str(folder / "table.csv"))))
    except ImputeflowError as error:
        # The reader turns any library's error into one of ours, which would hide a fault in our own parser.
        if "cannot be read as a text file" in str(error):
            raise AssertionError(str(error)) from error
        raise


def _plan(content: bytes, folder: Path) -> object:
    (folder / "plan.yaml").write_bytes(content)
    return load_plan(folder / "plan.yaml")


def _ledger(content: bytes, folder: Path) -> object:
    """The first line is the head. An entry without a hash is given the right one, to get past that check."""
    head, *lines = content.split(b"\n")
    (folder / "ledger.head").write_bytes(head)
    (folder / "ledger.jsonl").write_bytes(b"\n".join(map(_hashed, lines)))
    ledger = Ledger(Workspace(folder))
    return ledger.problems(), ledger.problems(excerpt=True), find_run(runs_in(ledger.entries()), "latest")


def _hashed(line: bytes) -> bytes:
    with suppress(ValueError, RecursionError):
        entry = json.loads(line)
        if isinstance(entry, dict) and "hash" not in entry:
            signed = {key: value for key, value in entry.items() if key != "signature"}
            return canonical(entry | {"hash": digest(signed)})
    return line


def _ledger_seed() -> bytes:
    common = {
        "format": 1,
        "previous": "0" * 64,
        "time": "2024-01-31T00:00:00Z",
        "name": "a",
        "run_id": "0a1b",
    }
    signed = {"key": "ab" * 32, "signature": "cd" * 64, "signer": "s", "meaning": "m"}
    entries = [
        common | {"number": 1, "kind": "started", "key": None},
        common | {"number": 2, "kind": "finished", "m": 2.0, "files": [1]},
        common | {"number": 3, "kind": "approved"} | signed,
    ]
    return "".join(f"{json.dumps(each)}\n" for each in ({"number": 3, "hash": "0"}, *entries)).encode()


TARGETS = {
    "formula": Target(
        _formula,
        (
            b"Surv(time, death) ~ arm * C(stage, reference=2) + log(alk.phos) + I(age ** 2) + strata(site)",
            b"`a b` ~ 0 + (x + z)^2 - x:z + a/b + offset(np.log(t)) + {x - 1} + (1 + week | subject)",
            b"y == 'yes' ~ C(arm, Treatment('b')) + ifelse(x > 1, 2, 3) - 1",
            b"cbind(a, n - a) ~ . + ns(x, df=3) + bs(x, knots=[1], degree=2) + poly(z, 2) + rowSums(a, b)",
            b"scale(y) ~ cut(x, c(-Inf, 1, 5), right=FALSE) + ns(x, Boundary.knots=[0, 9], fixed=[0, 4, 9])",
        ),
    ),
    "expression": Target(
        _expression,
        (
            b"x >= 1.5 and not (arm in ['a', \"b\"] or missing(`n`))",
            b"ifelse(day < '2024-02-01', max(x, -n) ** 2 // 3 % 2, round(log(n) / 1e3))",
            b"1 < n <= 3 and ok == true and arm != 'a'",
        ),
    ),
    "row_condition": Target(
        _row_condition,
        (
            b'col("x") >= -1.5 and (col("arm") == \'a\' | col("day") < date("2024-02-01")) or col("ok").notNull()',
            b'{"type": "or", "conditions": [{"type": "nullity", "column": {"name": "x"}, "is_null": true}, '
            b'{"type": "comparison", "column": {"name": "n"}, "operator": "IN", "parameter": [1, 2]}, {"type": '
            b'"column_comparison", "column": {"name": "n"}, "operator": "<", "other_column": {"name": "x"}}]}',
        ),
    ),
    "delimited": Target(
        _delimited,
        (
            b'id,seen,x,arm\n001,2024-01-31,1.5,"a, b"\n002,NA,,None\n003,9999-12-31,-99,A\n',
            b"sep=;\r\nTitle\r\nn;x;day\r\n(-);kg;---\r\n1;1.234,5;31.01.2024\r\n2;.;01.02.2024 10:30\r\n",
            "\ufeffa\tb\tc\ntrue\t31JAN24\t22:30\nfalse\t2 Feb 2024 1:00 pm\t1e3\n".encode("utf-16-le"),
            b",caf\xe9|x\n0,a|<0.5\n1,b|12 mg\nTotal,|3\n",
        ),
    ),
    "plan": Target(
        _plan,
        (
            b"name: a\ndata:\n  path: a.csv\n  encoding: cp1252\n  delimiter: tab\n  join: {path: b.csv, on: id}\n"
            b"  columns:\n    x: &x {type: ordinal, levels: [1, no], min: 0}\n    z: {<<: *x, derived: 'x + 1'}\n"
            b"expectations: ~/suite.json\nimputation: {m: 5, seed: 1_000, methods: {x: pmm}}\n"
            b"analyses:\n  primary: {model: cox, formula: y ~ x, contrasts: {c: {x: 1}}}\n"
            b"gates: {fmi: 0.5, rhat: {max: 1.1, action: warn}}\nnotify: {blocks: a/b}\n",
            b'data: {path: "c:\\trial\\new.xpt"}\ntrial: {subject: id, visit: v, outcome: y, arm: t, reference: P, '
            b"intercurrent_events: e.csv}\nsensitivity: {deltas: {T: [0, 1]}}\nimputation: {m: auto}\n",
        ),
    ),
    "ledger": Target(_ledger, (_ledger_seed(),)),
}
