"""Drift gates: measures of a new cut, most of them against the last cut that was accepted."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial

from imputeflow.data.dataset import Dataset
from imputeflow.data.formats.layout import is_a_name, is_a_value
from imputeflow.data.kinds import kind_of
from imputeflow.errors import ExpectationsError, PlanError, name_some
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.gates import Gate
from imputeflow.plan.schema import Plan
from imputeflow.record.audit.changes import compare_estimates, compare_tables
from imputeflow.record.runs.disclosure import words_of
from imputeflow.record.store.load import Run
from imputeflow.record.tracking.summaries import mask_levels
from imputeflow.study.results import GateResult, Results

# A gate's value, and the sentence that says what it is.
Measure = tuple[float, str] | None


class GateError(ExpectationsError):
    """A gate whose action is `fail` tripped."""


def check_gates(plan: Plan) -> None:
    for name in ("lost_subjects", "changed_values"):
        if plan.gates and getattr(plan.gates, name) and not plan.row_key:
            raise PlanError(
                "This gate must match rows between cuts. Name the key in data.id.", ("gates", name)
            )


def require_a_known_header(plan: Plan, dataset: Dataset, last_cut: Callable[[], Run | None]) -> None:
    """Where a plan names no column, nothing else would stop a cut whose first row of cells stands as its header."""
    names = set(dataset.frame.columns)
    if not names.isdisjoint(words_of(plan)):
        return
    if last := last_cut():
        if names.isdisjoint(last.table.columns):
            raise GateError(
                "The table has no column of the last accepted cut, so it lacks its header or is another table. "
                "Correct the cut, or give the plan another name."
            )
    elif dataset.layout and dataset.layout.is_header_guessed and not _header_stands_out(dataset):
        raise GateError(
            "Does the table have a header? Its first row cannot be told from the others, and the plan names no "
            "column. If that row holds the names, set data.header_row to its line. If not, add a row of names."
        )


def _header_stands_out(dataset: Dataset) -> bool:
    """Whether a column of numbers or dates is headed by a word, and none by a number or a date."""
    headings = [name for name, values in dataset.frame.items() if kind_of(values) in ("number", "date")]
    return any(map(is_a_name, headings)) and not any(map(is_a_value, headings))


def raise_on_failure(results: Results) -> None:
    if lines := [f"- {each.gate}: {each.message}" for each in results.gates_that("failed")]:
        remedy = "Correct the cut, or raise the gate's max if the change is expected."
        raise GateError("\n".join(["The cut was stopped at a gate:", *lines, remedy]))


def _judge(
    plan: Plan, measures: Mapping[str, Callable[[], Measure]], baseline: Run | None
) -> list[GateResult]:
    outcomes, earlier = [], baseline and baseline.run_id
    for name, measure in measures.items():
        gate: Gate | None = getattr(plan.gates, name, None)
        if gate is None:
            continue
        value, text = measure() or (None, None)
        if value is None:
            status, message = "skipped", "There is nothing to measure, or no earlier cut to compare with."
        else:
            tripped = value > gate.max * (1 + 1e-12)
            status = {"fail": "failed", "warn": "warned"}[gate.action] if tripped else "passed"
            message = f"{text}; the limit is {gate.max:g}."
        outcomes.append(
            GateResult(gate=name, status=status, value=value, max=gate.max, message=message, baseline=earlier)
        )
    return outcomes


def _largest(values: Iterable[tuple[str, float]], sentence: str) -> Measure:
    name, value = max(values, key=lambda each: each[1], default=(None, 0))
    return None if name is None else (value, sentence.format(name=name, value=f"{value:.4g}"))


def _namer(plan: Plan, dataset: Dataset, baseline: Run | None) -> Callable[[str], str]:
    """Gives a column's name if the plan or an accepted cut has it, and else its place: it may be a cell."""
    known = words_of(plan) | set(baseline.table.columns if baseline else ())
    places = {name: f"column {place}" for place, name in enumerate(dataset.frame.columns, 1)}
    return lambda name: name if name in known else places.get(name, "a derived column")


def _missing_shares(dataset: Dataset, plan: Plan) -> dict[str, float]:
    own = next((part for part in plan.parts().values() if part.data.path == plan.data.path), plan)
    if (shares := own.endpoint.missing_shares(dataset)) is not None:
        return shares
    used = [
        n
        for n, column in dataset.columns.items()
        if column.type != "text" and n not in plan.imputation.exclude
    ]
    return {name: float(dataset.frame[name].isna().mean()) for name in used}


def data_gates(plan: Plan, dataset: Dataset, baseline: Run | None) -> list[GateResult]:
    changes = cache(lambda: compare_tables(baseline.table, dataset, plan.row_key) if baseline else None)
    named = _namer(plan, dataset, baseline)

    def counted(kinds: Sequence[str], sentence: str) -> Measure:
        if (found := changes()) is None:
            return None
        counts = {name: sum(column[kind] for kind in kinds) for name, column in found["columns"].items()}
        names = name_some(name for name, count in counts.items() if count)
        return sum(counts.values()), f"{sum(counts.values())} {sentence}" + (
            f" (in {names})" if names else ""
        )

    def lost_subjects() -> Measure:
        lost = (changes() or {}).get("subjects_lost")
        return None if lost is None else (lost, f"{lost} subject(s) of the last cut are gone")

    def missing_rise() -> Measure:
        before = _missing_shares(baseline.table, baseline.plan) if baseline else {}
        rises = (
            (name, now - before[name])
            for name, now in _missing_shares(dataset, plan).items()
            if name in before
        )
        return _largest(rises, "The missing share of '{name}' rose by {value}")

    measures = {
        "missing_share": lambda: _largest(
            ((named(name), share) for name, share in _missing_shares(dataset, plan).items()),
            "The missing share of '{name}' is {value}",
        ),
        "missing_rise": missing_rise,
        "lost_subjects": lost_subjects,
        "changed_values": lambda: counted(
            ("changed", "newly_missing"), "past value(s) were changed or erased"
        ),
        "new_levels": lambda: counted(("new_levels",), "level(s) are new"),
    }
    return _judge(plan, measures, baseline)


def _analyses_of(plan: Plan) -> dict[str, AnalysisPlan]:
    """Named as `Results.all_analyses` names them."""
    parts = plan.parts().items()
    return {
        "/".join(filter(None, (estimand, name))): each
        for estimand, part in parts
        for name, each in part.analyses.items()
    }


def result_gates(plan: Plan, dataset: Dataset, results: Results, baseline: Run | None) -> list[GateResult]:
    masked = _result_gates(plan, results, baseline, partial(mask_levels, dataset=dataset))
    named = _result_gates(plan, results, baseline, str)
    return [
        gate.model_copy(update={"message_with_levels": with_levels.message})
        if with_levels.message != gate.message
        else gate
        for gate, with_levels in zip(masked, named, strict=True)
    ]


def _result_gates(
    plan: Plan, results: Results, baseline: Run | None, name_of: Callable[[str], str]
) -> list[GateResult]:
    def label(analysis: str, term: str) -> str:
        return f"{name_of(term)} in '{analysis}'"

    def estimate_shift() -> Measure:
        if baseline is None:
            return None
        # A term of another model is another quantity, whatever its name.
        before, now = map(_analyses_of, (baseline.plan, plan))
        same = [name for name, each in now.items() if before.get(name) == each]
        shifts = (
            (label(row.analysis, row.term), abs(row.shift_in_std_errors))
            for row in compare_estimates(baseline.parsed_results, results)
            if row.analysis in same and row.shift_in_std_errors is not None
        )
        return _largest(shifts, "The estimate of {name} moved by {value} standard errors")

    fmis = (
        (label(*key), each.fmi) for key, each in results.all_analyses.terms.items() if each.fmi is not None
    )
    measures = {
        "estimate_shift": estimate_shift,
        "rhat": lambda: _largest(results.rhats(), "R-hat of '{name}' is {value}"),
        "fmi": lambda: _largest(fmis, "The fraction of missing information of {name} is {value}"),
    }
    return _judge(plan, measures, baseline)
