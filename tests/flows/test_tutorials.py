import pytest

from tests.flows.support import ROOT, prefect_api
from tests.manual import TUTORIALS, ThisProcess, follow


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_prints_what_its_page_shows(name, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("PREFECT_API_URL", prefect_api())
    assert follow(ROOT / "docs" / name, ThisProcess()) > 0
