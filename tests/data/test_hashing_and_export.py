import csv
import hashlib
import json
import struct

import numpy as np
import pandas as pd
import pytest

from imputeflow.data.export import write_csv
from imputeflow.data.hashing import table_sha256
from tests.data.forms import CLEAN


def test_the_hash_follows_its_documented_layout():
    """Stored records depend on this layout."""
    number = hashlib.sha256(b"\x40number" + struct.pack("<d", 1.5)).hexdigest()
    word = hashlib.sha256(b"\0text" + struct.pack("<qq", 1, 2) + "aé".encode()).hexdigest()
    day = hashlib.sha256(b"\x40date" + struct.pack("<qh", 86_400_000_000, 0)).hexdigest()
    layout = json.dumps(["imputeflow table 1", 2, [["x", number], ["w", word], ["d", day]]])
    frame = pd.DataFrame({"x": [1.5, None], "w": ["a", "é"], "d": pd.to_datetime(["1970-01-02", None])})
    assert table_sha256(frame) == hashlib.sha256(layout.encode()).hexdigest()


def test_storage_does_not_change_the_hash():
    stored = CLEAN.astype({"age": "Float32", "city": "category", "severity": object, "seen": "datetime64[s]"})
    assert table_sha256(stored.set_axis(list("abcdef"))) == table_sha256(CLEAN)


def test_any_change_of_content_changes_the_hash():
    tables = [
        CLEAN,
        CLEAN[::-1],
        CLEAN[CLEAN.columns[::-1]],
        CLEAN.rename(columns={"age": "Age"}),
        CLEAN.assign(cost=np.nextafter(CLEAN["cost"], 0)),
        CLEAN.assign(age=CLEAN["age"].astype(str)),
        CLEAN.fillna({"severity": ""}),
        *(pd.DataFrame({"a": pair}) for pair in (["ab", "c"], ["a", "bc"], [2**53, 1], [2**53 + 1, 1])),
    ]
    assert len(set(map(table_sha256, tables))) == len(tables)


def test_exported_text_is_never_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1"]
    frame = pd.DataFrame({"=name": [*risky, "-5", "a\r=1"], "level": pd.Categorical(["=x"] * 8), "x": -1.5})
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["'=name", *(f"'{cell}" for cell in risky), "-5", "a\r=1"]
    assert rows[1][1:] == ["'=x", "-1.5"] and frame.iloc[0, 0] == "=1+1"


@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_a_long_float_column_hashes_as_any_other_numbers_do(share):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=150_001).round()}).mask(rng.random((150_001, 1)) < share)
    assert table_sha256(frame) == table_sha256(frame.astype("Float64"))
