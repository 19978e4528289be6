"""A large text file is split in pieces. Wherever the cuts fall, the table is the same."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from imputeflow.data.formats import detect, regular
from imputeflow.data.hashing import file_sha256, table_sha256
from imputeflow.data.read import load_dataset, read_table
from imputeflow.plan.data import DataPlan
from tests.data.forms import CLEAN, saved, text
from tests.data.test_text_files import FORMS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LINES = st.sampled_from(
    [
        "1.5,a",
        "2.25,",
        ",b",
        "",
        ",",
        '3.5,"c,d"',
        '4.5,"e\nf"',
        '5.5,g"h',
        '6.5,"i',
        '7.5,""',
        '"8.5",j',
        "9.5",
    ]
)
ENDS = st.sampled_from(["\n", "\n", "\n", "\r\n", "\r"])


def cut_every(patch, size):
    patch.setattr(regular, "_PIECE_BYTES", size)
    patch.setattr(regular, "_PIECE_BYTES_PER_COLUMN", 0)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_in_pieces_of_one_line_gives_the_clean_table(tmp_path, monkeypatch, form):
    cut_every(monkeypatch, 1)
    assert table_sha256(read_table(saved(tmp_path, FORMS[form]))) == table_sha256(CLEAN)


@settings(max_examples=400)
@given(lines=st.lists(st.tuples(LINES, ENDS).map("".join), min_size=1, max_size=6), size=st.integers(1, 20))
@example(lines=["1.5,a\n", "\n", "\n", "\n", "2.25,\n"], size=1)
@example(lines=['5.5,g"h\n', '6.5,"i\n', "1.5,a\n"], size=10)
def test_pieces_agree_with_the_csv_module_or_leave_the_text_to_it(lines, size):
    body = "".join(lines)
    with pytest.MonkeyPatch.context() as patch:
        cut_every(patch, size)
        columns = regular.split_regular(memoryview(body.encode()), ",", 2, {0}, "")
    if columns is None:
        assert any(odd in body.replace("\r\n", "\n") for odd in ('"', "\r", "9.5"))
        return
    rows = [row for row in csv.reader(io.StringIO(body, newline="")) if row]
    np.testing.assert_array_equal(columns[0], [float(number or "nan") for number, _ in rows])
    assert columns[1].to_pylist() == [word or None for _, word in rows]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("note_bytes", [1, 2_000_000])
def test_long_rows_in_several_blocks_keep_every_cell(tmp_path, line_end, note_bytes):
    rng = np.random.default_rng(3)
    numbers = np.where(rng.random((5000, 20)) < 0.2, np.nan, rng.normal(size=(5000, 20)))
    table = pd.DataFrame(numbers).add_prefix("x").assign(note=[f"n{row}" for row in range(5000)])
    table.loc[3000, "note"] = "n" * note_bytes
    table.to_csv(tmp_path / "table.csv", index=False, lineterminator=line_end)
    pd.testing.assert_frame_equal(read_table(tmp_path / "table.csv"), table, check_exact=True)


def test_a_file_read_in_stretches_has_the_hash_of_its_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(detect, "_STRETCH_BYTES", 7)
    path = tmp_path / "table.csv"
    path.write_text(text())
    dataset = load_dataset(DataPlan(path=str(path)))
    assert (dataset.file_sha256, table_sha256(dataset.frame)) == (file_sha256(path), table_sha256(CLEAN))
