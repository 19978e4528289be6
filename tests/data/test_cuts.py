import os
import time
from pathlib import Path

import pandas as pd
import pytest

from imputeflow.data.cut_names import last_by_name
from imputeflow.data.cuts import CutInDoubtError, CutNotReadyError, with_newest_cut
from imputeflow.plan.schema import Plan

DAY = 86400


@pytest.mark.parametrize(
    ("names", "last"),
    [
        ("2026-01-31 2026-02-01 2025-12-31", "2026-02-01"),
        ("s12_20260131 s12_20260201", "s12_20260201"),
        ("202601311200 202601310900", "202601311200"),
        ("2026-01-31_v1 2026-01-31_v2", "2026-01-31_v2"),
        ("31012026 01022026", "01022026"),
        ("1-31-2026 2-1-2026", "2-1-2026"),
        ("31JAN2026 01FEB2026 15DEC2025", "01FEB2026"),
        ("december_2025 april_2026", "april_2026"),
        ("2026/01/t 2025/12/t", "2026/01/t"),
        ("week9 week10", "week10"),
        ("2025-W52 2026-W01", "2026-W01"),
        ("01-02-2026 02-01-2026", "01-02-2026 02-01-2026"),
        ("31-01-26 01-02-26", ""),
        ("interim final", ""),
    ],
)
def test_names_are_ordered_as_dates_or_counters(names, last):
    assert last_by_name([f"{name}.csv" for name in names.split()]) == {f"{name}.csv" for name in last.split()}


def newest(folder, files, apart, disjoint=False, key="id", **sections):
    """`files` are written in this order, `apart` seconds from each other."""
    for place, name in enumerate(files.split()):
        (path := folder / f"{name}.csv").parent.mkdir(exist_ok=True)
        ids = range(10 * place * disjoint, 10 * place + 10)
        pd.DataFrame({"id": ids, "y": [each / 7 for each in ids]}).to_csv(path, index=False)
        os.utime(path, (1e9 + place * apart,) * 2)
    plan = Plan(data={"path": str(folder / "**/*.csv"), "id": key}, **sections)
    return Path(with_newest_cut(plan).data.path).stem


@pytest.mark.parametrize(
    ("files", "apart", "sections", "taken"),
    [
        ("2026-01-01 2026-04-01 2026-02-01", 0.001, {}, "2026-04-01"),
        ("week10 week9", 1, {}, "week10"),
        ("week9 week10", DAY, {}, "week10"),
        ("interim final", DAY, {}, "final"),
        ("02-01-2026 01-02-2026", DAY, {}, "01-02-2026"),
        ("week10 week9", DAY, {"newest_cut": "name"}, "week10"),
        ("week10 week9", DAY, {"newest_cut": "modified"}, "week9"),
        ("b a", 0, {"newest_cut": "name"}, "b"),
        ("part1 part2", DAY, {"newest_cut": "modified"}, "part2"),
        ("2026-01/part-0 2026-02/part-00", DAY, {}, "part-00"),
    ],
)
def test_the_newest_cut_is_taken(tmp_path, files, apart, sections, taken):
    assert newest(tmp_path, files, apart, **sections) == taken


@pytest.mark.parametrize(
    ("files", "apart"),
    [("final interim", 0.001), ("2026-04-01 2026-02-01", 60), ("01-02-2026 02-01-2026", 0.001)],
)
def test_an_order_that_is_in_doubt_is_a_question(tmp_path, files, apart):
    with pytest.raises(CutInDoubtError, match="(?s)Which file is the newest.*newest_cut: name"):
        newest(tmp_path, files, apart)


@pytest.mark.parametrize(
    ("files", "apart", "key"),
    [
        ("site1 site2", DAY, "id"),
        ("data_0 data_1", 1, None),
        ("part.0 part.1", DAY, None),
        ("a=1/0 a=2/0", 1, "id"),
    ],
)
def test_one_part_is_never_taken_for_the_table(tmp_path, files, apart, key):
    with pytest.raises(CutInDoubtError, match="parts of one table"):
        newest(tmp_path, files, apart, disjoint=True, key=key)


def test_a_writer_that_hangs_is_not_waited_for_in_silence(tmp_path):
    newest(tmp_path, "week1", 0)
    with (path := tmp_path / "week2.csv").open("w"):
        os.utime(path, (time.time() - 7200,) * 2)
        with pytest.raises(CutNotReadyError, match="over an hour"):
            newest(tmp_path, "week1", 0)
