import re

import pytest

from imputeflow.system import current_user
from tests.flows.support import prefect_api
from tests.flows.tutorials import TUTORIALS, follow


def shape(line):
    """Without ids, times, the user, and the decimals that another processor may change."""
    line = re.sub(rf"\b{re.escape(current_user())}$", "analyst", line.rstrip())
    return " ".join(re.sub(r"\b[0-9a-f]{8,}\b|[\d-]+T[\d:]+Z|-?\d+\.\d+(e-\d+)?|\d+%|─+", "#", line).split())


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_prints_what_its_page_shows(name, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("PREFECT_API_URL", prefect_api())
    outputs = list(follow(name))
    assert outputs
    for shown, printed in outputs:
        lines = set(map(shape, printed.splitlines()))
        assert [
            line for line in shown.splitlines() if line != "..." and shape(line) not in lines | {""}
        ] == []
