"""A few of `simulations.random_studies`: the first two of each model."""

import pytest

from simulations.random_studies import LIMIT, MODELS, choices, distance


def test_hardly_any_random_study_ends_far_from_its_fit_before_deletion():
    models = [choices(number)["model"] for number in range(300)]
    numbers = [number for number, model in enumerate(models) if models[:number].count(model) < 2]
    assert len(numbers) == 2 * len(MODELS)
    distances = {number: distance(number, rows=1200, m=6) for number in numbers}
    far = {number: round(each, 1) for number, each in distances.items() if each > LIMIT}
    # Were 2% of all studies that far, more than three of these would be so once in seventy.
    assert len(far) <= 3 and max(distances.values()) < 2 * LIMIT, far
    assert sorted(distances.values())[len(numbers) // 2] == pytest.approx(0.9, abs=0.3)
