"""How the file of intercurrent events differs between two cuts."""

from collections import Counter

from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.table.intercurrent import event_rows

_CELLS = ("visit", "strategy", "use_data")


def changed_events(earlier: TrialPlan, later: TrialPlan) -> dict[str, int]:
    before, after = _keyed_rows(earlier), _keyed_rows(later)
    both = before.keys() & after.keys()
    counts = {"added": len(after) - len(both), "removed": len(before) - len(both)}
    return counts | {
        f"{cell}_changed": sum(before[key][cell] != after[key][cell] for key in both) for cell in _CELLS
    }


def _keyed_rows(trial: TrialPlan) -> dict[tuple[str, str, int], dict[str, str]]:
    """By subject, kind and repeat."""
    repeats: Counter[tuple[str, str]] = Counter()
    keyed = {}
    for row in event_rows(trial):
        which = row["subject"], row["event"]
        repeats[which] += 1
        keyed[*which, repeats[which]] = row
    return keyed
