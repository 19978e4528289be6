"""The weighted cumulative incidence of one cause among several, and each row's influence on it."""

import numpy as np


class Incidence:
    """F(t) = sum S_(j-1) f_j / n_j over the event times up to t, with S_j = prod (1 - d / n) (Aalen and Johansen 1978).

    The weights sum to n_j at risk, d_j failing of any cause, and f_j of this one. Events precede censorings at a tie.
    With one cause, 1 - F is Kaplan and Meier's estimate.

    Row i's influence, the derivative of F(t) in log w_i, is

        w_i sum_j [S_(j-1) (E_ij - Y_ij f_j / n_j) / n_j - (F(t) - F(t_j)) (D_ij - Y_ij d_j / n_j) / (n_j - d_j)],

    where Y, D and E mark the row's part in n, d and f. That is y_i'v(t) for three numbers v(t) = (1, F(t), c(t)):
    y_i is (0, 0, w_i) until the row's last event time at risk, and (a_i, b_i, 0) from then on. So sums over the rows,
    at every time at once, are cumulative sums.
    """

    def __init__(self, time: np.ndarray, event: np.ndarray, failed: np.ndarray, weights: np.ndarray) -> None:
        self.times = np.unique(time[failed > 0])
        # Each array by event time has a place 0, for the time before the first.
        self._exits = self.times.searchsorted(time, "right")
        self._weights, self._event, self._failed = weights, event, failed
        self._at_risk = self._by_exit(weights)[::-1].cumsum()[::-1]
        # Summed apart from the failures, so that they are exactly 0 where all fail.
        survivors = self._by_exit(weights * (1 - failed)) + np.append(self._at_risk[1:], 0)
        self._per_survivor = np.divide(1, survivors, out=np.zeros(len(survivors)), where=survivors > 0)
        self._survival_before = np.append(1, np.cumprod(survivors / self._at_risk)[:-1])
        self._rises = self._survival_before * self._by_exit(weights * event) / self._at_risk
        self._values = self._rises.cumsum()
        # Where all have failed of this cause, rounding must not leave a survival of 1e-16.
        if survivors[-1] == 0 and np.array_equal(event, failed):
            self._values[-1] = 1.0

    def _by_exit(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._exits, values, len(self.times) + 1)

    def _places(self, times: np.ndarray) -> np.ndarray:
        return self.times.searchsorted(times, "right")

    def at(self, times: np.ndarray) -> np.ndarray:
        return self._values[self._places(times)]

    def _factors(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's y before its exit and after it, and v at each time."""
        exits, values, weights = self._exits, self._values, self._weights
        greenwood = self._by_exit(weights * self._failed) / self._at_risk * self._per_survivor
        slopes = greenwood.cumsum()
        intercepts = -(self._rises / self._at_risk + values * greenwood).cumsum()
        own_failure = self._failed * self._per_survivor[exits]
        own_event = self._event * (self._survival_before / self._at_risk)[exits]
        before, after = np.zeros((2, len(exits), 3))
        before[:, 2] = weights
        after[:, 0] = weights * (intercepts[exits] + own_event + own_failure * values[exits])
        after[:, 1] = weights * (slopes[exits] - own_failure)
        by_time = np.column_stack([np.ones(len(values)), values, intercepts + values * slopes])
        # No weight can move an incidence of 1.
        by_time[values == 1] = 0
        return before, after, by_time[self._places(times)]

    def influences(self, times: np.ndarray) -> np.ndarray:
        """A column for each time."""
        before, after, v = self._factors(times)
        return np.where(self._exits[:, None] <= self._places(times), after @ v.T, before @ v.T)

    def _running(self, start: np.ndarray, changes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The start plus the changes of the rows that have left by each time."""
        steps = np.column_stack([self._by_exit(column) for column in changes.T])
        return np.asarray(start + steps.cumsum(axis=0)[self._places(times)])

    def products(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """influences(times)' columns."""
        before, after, v = self._factors(times)
        change = after - before
        sums = (self._running(column @ before, change * column[:, None], times) for column in columns.T)
        return np.column_stack([np.sum(each * v, axis=1) for each in sums])

    def sums_of_squares(self, times: np.ndarray, units: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """At each time, the sum over units of the factor times the square of the unit's total influence.

        That is v'Mv, where M sums the factor times y y' for each unit's total y, which changes as each row leaves.
        """
        before, after, v = self._factors(times)
        starts = np.column_stack([np.bincount(units, column, len(factors)) for column in before.T])
        order = np.lexsort((self._exits, units))
        change = (after - before)[order]
        earlier = change.cumsum(axis=0) - change
        old = np.empty_like(change)
        old[order] = starts[units[order]] + earlier - earlier[units[order].searchsorted(units[order])]
        new = old + after - before
        changes = (new[:, :, None] * new[:, None, :] - old[:, :, None] * old[:, None, :]).reshape(-1, 9)
        squares = self._running(
            ((starts.T * factors) @ starts).ravel(), changes * factors[units, None], times
        )
        return np.asarray(np.einsum("ti,tij,tj->t", v, squares.reshape(-1, 3, 3), v))
