"""What the tests of missingness mean, in the words that the terminal and the report share."""

from typing import Any


def little_meaning(little: dict[str, Any]) -> str:
    if "reason" in little:
        return f"Little's test could not be computed. {little['reason']}"
    if little["p_value"] < 0.05:
        return (
            "Rows with different gaps differ in what was observed, so the data are unlikely to be missing "
            "completely at random, and complete cases may be biased. No test can tell missing at random "
            "from missing not at random."
        )
    return (
        "The test found no departure from missing completely at random. That is not evidence that the data "
        "are missing at random: the test has little power, and is blind to the unseen values."
    )
