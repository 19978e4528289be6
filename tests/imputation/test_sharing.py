import pytest

import imputeflow as imf
from imputeflow import system
from imputeflow.imputation import workers
from tests.flows.support import table


@pytest.mark.parametrize(("method", "way"), [("matched_residual", "threads"), ("normal", "processes")])
def test_only_a_long_job_is_shared_out_and_its_bits_stay(monkeypatch, method, way):
    keys = {"id": "id", "m": 9, "seed": 1, "defaults": {"continuous": method}}
    used, draw = [], getattr(workers, f"_draw_in_{way}")
    monkeypatch.setattr(workers, f"_draw_in_{way}", lambda *given: used.append(given[2]) or draw(*given))
    monkeypatch.setattr(system, "room_for_workers", lambda: 2)
    found = []
    for seconds in (1e9, 0):
        for name in ("_SHORTEST_SHARED_SET", "_THREADS_PAY_FROM", "_PROCESSES_PAY_FROM"):
            monkeypatch.setattr(workers, name, seconds)
        found.append(imf.impute(table(), **keys).fills("y").tobytes())
    assert used == [2] and found[0] == found[1]
