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


def differing_columns(missingness: dict[str, Any], name: str) -> str:
    """The columns that differ, beyond chance, where this one is missing."""
    found = [each for each in missingness["predictors"].get(name, [])[:3] if each["p_value"] < 0.05]
    return ", ".join(each["column"] + _signed(each["difference"]) for each in found)


def _signed(difference: float | None) -> str:
    return "" if difference is None else f" ({max(-99, min(99, difference)):+.2f})".replace("-", "−")


def mcar_tests(missingness: dict[str, Any]) -> list[dict[str, Any]]:
    """Each test's name, question, result in words, and p-value."""
    tests = {
        "little": ("Little", "means differ between patterns", "χ² = {statistic:,.2f}, df {df:,}"),
        "frane": ("Frane", "any mean differs with one column's gaps", "split on {column}; Holm's least p"),
        "kim_curry": (
            "Kim-Curry",
            "columns go missing together",
            "X² = {statistic:,.2f}; {permutations:,} permutations",
        ),
        "determinant_ratio": (
            "Determinant ratio",
            "complete rows vary as all rows do",
            "{ratio:.3g}; near 1 if they do",
        ),
    }
    return [
        {
            "name": name,
            "question": question,
            "result": missingness[key].get("reason") or result.format(**missingness[key]),
            "p_value": missingness[key].get("p_value"),
        }
        for key, (name, question, result) in tests.items()
    ]
