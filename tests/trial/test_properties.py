"""A few of the trials that `python -m simulations.trial_properties` draws by the thousand."""

import pytest

from imputeflow.trial.direction import Direction
from simulations.drawn_trials.properties import check

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seed", range(16))
def test_the_properties_hold(seed, tmp_path):
    check(seed, tmp_path)


def test_they_notice_a_direction_that_is_turned_round(tmp_path, monkeypatch):
    is_bad = Direction.is_bad
    monkeypatch.setattr(Direction, "is_bad", lambda self, is_high: ~is_bad(self, is_high))
    with pytest.raises(AssertionError):
        for seed in range(16):
            check(seed, tmp_path)
