"""The loops of `Cox`. The compiled imputation calls them too."""

from typing import Any

import numpy as np

from imputeflow.numerics.compiling import REGROUPED, inner, kernel
from imputeflow.numerics.likelihoods.cox import AtRisk, Steps


@kernel()
def number_times(order: np.ndarray, time: np.ndarray, has_event: np.ndarray, stratum: np.ndarray) -> Any:
    """The exits, entries and opens of `AtRisk`, and a row for each number. `order` is by stratum and then time."""
    exits, entries = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    opens, rows = np.zeros(len(order) + 2, np.bool_), np.empty(len(order), np.int64)
    count = before = first = 0
    while first < len(order):
        row, end, is_event_time = order[first], first + 1, has_event[order[first]]
        if not first or stratum[row] != stratum[order[first - 1]]:
            before = count
            opens[count + 1] = True
        while end < len(order) and time[order[end]] == time[row] and stratum[order[end]] == stratum[row]:
            is_event_time |= has_event[order[end]]
            end += 1
        if is_event_time:
            rows[count] = row
            count += 1
        for at in range(first, end):
            exits[order[at]] = count
            entries[order[at]] = before
        first = end
    opens[count + 1] = True
    return exits, entries, opens[: count + 2], rows[:count]


@kernel(error_model="numpy")
def steps_of(sets: AtRisk, event: np.ndarray, observed: np.ndarray, is_efron: bool) -> Steps:
    """`observed` is the event times the row's weight."""
    ties, totals = np.zeros(len(sets.opens), np.int64), np.zeros(len(sets.opens))
    for row in range(len(event)):
        if event[row]:
            ties[sets.exits[row]] = ties[sets.exits[row]] + 1 if is_efron else 1
            totals[sets.exits[row]] += observed[row]
    count = 0
    for tied in ties:
        count += int(tied)
    steps, step = Steps(np.empty(count, np.int64), np.empty(count), np.empty(count)), 0
    for number in range(len(ties)):
        for rank in range(ties[number]):
            steps.numbers[step] = number
            steps.fractions[step] = rank / ties[number]
            steps.weights[step] = totals[number] / ties[number]
            step += 1
    return steps


@inner
def _sums_at_steps(
    sets: AtRisk, steps: Steps, event: np.ndarray, values: np.ndarray, are_risks: bool
) -> np.ndarray:
    """The sum of the rows' values that each step sees."""
    totals, tied = np.zeros(len(sets.opens)), np.zeros(len(sets.opens))
    for row in range(len(values)):
        entry, exit = sets.entries[row], sets.exits[row]
        if exit > entry:
            totals[exit] += values[row]
            tied[exit] += event[row] * values[row]
            if not sets.opens[entry + 1]:
                totals[entry] -= values[row]
    for number in range(len(totals) - 2, 0, -1):
        if not sets.opens[number + 1]:
            totals[number] += totals[number + 1]
    sums = np.empty(len(steps.numbers))
    for step, number in enumerate(steps.numbers):
        # Taking off the rows that enter later can cancel all of a small total's digits.
        total = max(totals[number], tied[number], 1e-300) if are_risks else totals[number]
        sums[step] = total - steps.fractions[step] * tied[number]
    return sums


@kernel(error_model="numpy")
def sums_while_at_risk(sets: AtRisk, steps: Steps, event: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sum of the steps' values, each times the share of the row that it sees."""
    so_far, unseen = np.zeros(len(sets.opens)), np.zeros(len(sets.opens))
    for step, number in enumerate(steps.numbers):
        so_far[number] += values[step]
        unseen[number] += steps.fractions[step] * values[step]
    for number in range(1, len(so_far)):
        if not sets.opens[number]:
            so_far[number] += so_far[number - 1]
    sums = np.zeros(len(event))
    for row in range(len(event)):
        entry, exit = sets.entries[row], sets.exits[row]
        if exit > entry:
            before_entry = 0.0 if sets.opens[entry + 1] else so_far[entry]
            sums[row] = so_far[exit] - before_entry - event[row] * unseen[exit]
    return sums


@kernel(error_model="numpy")
def sizes_and_hazards(sets: AtRisk, steps: Steps, event: np.ndarray, risks: np.ndarray) -> Any:
    """The risk R_s that each step sees, and each row's cumulative baseline hazard."""
    sizes = _sums_at_steps(sets, steps, event, risks, np.bool_(True))
    jumps = np.empty(len(sizes))
    for step in range(len(sizes)):
        jumps[step] = steps.weights[step] / sizes[step]
    return sizes, sums_while_at_risk(sets, steps, event, jumps)


@kernel(error_model="numpy")
def risk_set_means(
    sets: AtRisk, steps: Steps, event: np.ndarray, risks: np.ndarray, sizes: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """For each line, its risk-weighted mean at each step."""
    means, weighted = np.empty((len(lines), len(sizes))), np.empty(len(risks))
    for line in range(len(lines)):
        for row in range(len(risks)):
            weighted[row] = risks[row] * lines[line, row]
        for step, total in enumerate(_sums_at_steps(sets, steps, event, weighted, np.bool_(False))):
            means[line, step] = total / sizes[step]
    return means


@kernel(error_model="numpy", fastmath=REGROUPED)
def information(
    sets: AtRisk,
    steps: Steps,
    event: np.ndarray,
    risks: np.ndarray,
    sizes: np.ndarray,
    lines: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """X' diag(expected events) X, less sum_s w_s m_s m_s' for the mean m_s that step s sees."""
    means = risk_set_means(sets, steps, event, risks, sizes, lines)
    square, weights = np.empty((len(lines), len(lines))), steps.weights
    for j in range(len(lines)):
        for k in range(j + 1):
            total = 0.0
            for row in range(len(expected)):
                total += expected[row] * lines[j, row] * lines[k, row]
            for step in range(len(weights)):
                total -= weights[step] * means[j, step] * means[k, step]
            square[j, k] = square[k, j] = total
    return square
