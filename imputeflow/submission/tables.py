"""The tables of a study report. Each figure in them is read from the analysis results data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from imputeflow.plan.estimands import PrimaryPlan
from imputeflow.report.methods_trial import strategies
from imputeflow.study.multiplicity import Hypothesis
from imputeflow.study.pooled import COMPARATORS, AnalysisResult
from imputeflow.study.primary import primary_terms
from imputeflow.submission.ard import OUTSIDE, SOURCES, Ard, Place, deltas_text, place_of
from imputeflow.submission.pages import Page, Row
from imputeflow.submission.source import RecordedPart
from imputeflow.trial.follow_up.summary import FollowUpSummary
from imputeflow.trial.responder_grid import ResponderGrid
from imputeflow.trial.sensitivity_result import GridPoint, Sensitivity

_MOST_ACROSS = 8
_MOST_COUNTS_ACROSS = 12
_SHIFTS = {
    "delta": "A delta is added to each outcome that was imputed after dropout or an event.",
    "multiplier": "A multiplier scales the hazard or rate after dropout.",
}
# Of a comparison, and of an arm's own figure.
_HEADINGS = {
    "rank": ("Hodges-Lehmann shift (SE)", ""),
    "log_rank": ("Observed minus expected (SE)", ""),
    "kaplan_meier": ("Difference in share with no event (SE)", "Share with no event (SE)"),
    "rmst": ("Difference in restricted mean (SE)", "Restricted mean (SE)"),
}
_P_VALUES = {
    "p-value": "p.value",
    "One-sided p-value against the margin": "p.margin",
    "Adjusted p-value": "p.adjusted",
}
_OF_ALL = ("Missing outcomes", "Missed the last visit", "No outcome after baseline")


def _limits(analysis: AnalysisResult) -> str:
    return f"{100 * analysis.confidence:g}% CI"


class PartTables:
    """A page's first title is its subject. The caller numbers it."""

    def __init__(self, part: RecordedPart, ard: Ard) -> None:
        self._part, self._ard, self._trial = part, ard, part.results.trial
        summary = self._trial or part.results.follow_up
        self._reference = summary.reference if summary else None

    def titles(self, subject: str, analysis: str | None = None) -> list[str]:
        part, trial = self._part, self._trial or self._part.results.follow_up
        names = [f"Estimand: {part.name}"] * bool(part.name) + [f"Analysis: {analysis}"] * bool(analysis)
        subjects = part.plan.trial.subjects if part.plan.trial else None
        stated = (trial.estimand or {}).get("population") if trial else None
        population = stated or (subjects and (subjects.where or "all subjects"))
        lines = [subject, part.results.endpoint, "; ".join(names)]
        return [
            *filter(None, lines),
            *[f"Population: {population}"] * bool(population),
            *part.settings.titles,
        ]

    def footnotes(self, name: str) -> list[str]:
        part, analysis = self._part, self._part.results.analyses.root[name]
        chosen = PrimaryPlan(estimand=part.name, analysis=name)
        [first, *_] = primary_terms(part.run.plan, part.run.parsed_results, chosen)
        notes = [analysis.text, f"Missing values: {first.assuming}.", self._sizes(name)]
        if self._trial and part.plan.by_visit:
            notes.append(" ".join(strategies(self._trial, part.plan.by_visit, analysis.imputed)))
        if analysis.imputed:
            notes.append(
                " ".join(each.message for each in part.results.events if each.code == "retrieved_fallback")
            )
            notes[1] += self._ard.text(
                Place(part.name), " There were {} imputed sets, from the seed {}.", "m", "seed"
            )
        return list(filter(None, notes))

    def _sizes(self, name: str) -> str:
        if not (counts := self._part.counts(name)):
            return ""
        sizes = (
            self._ard.text(Place(self._part.name, name, term=arm), "{}", "N") + f" in {arm}"
            for arm in counts.arms
        )
        return f"Subjects analysed: {', '.join(sizes)}. {counts.sentence or ''}".strip()

    def _outside(self) -> list[str]:
        form = "The files hold {} further subject(s), outside the population."
        return list(filter(None, [self._ard.text(Place(self._part.name, level=OUTSIDE), form, "n")]))

    def _heads(self, arms: Sequence[str | None], analysis: str | None = None) -> list[str]:
        """N is that of the population, or of the subjects in one analysis."""
        sizes = (self._ard.text(Place(self._part.name, analysis, term=arm), "(N={})", "N") for arm in arms)
        return [f"{arm or 'Total'}\n{size}" for arm, size in zip(arms, sizes, strict=True)]

    def _follow_up(self, summary: FollowUpSummary) -> Page:
        own, arms = Place(self._part.name), list(summary.arms)

        def line(text: str, level: str, form: str, *names: str) -> Row:
            return Row(
                [
                    text,
                    *(
                        self._ard.text(own._replace(term=arm, level=level), form, *names) or "-"
                        for arm in arms
                    ),
                ]
            )

        reasons = dict.fromkeys(f"Left early: {each.reason or 'no reason given'}" for each in summary.leavers)
        rows = [
            line("Events observed", "Events observed", "{}", "n"),
            *(
                line(f"{level}, n (%)", level, "{} ({})", "n", "pct")
                for level in ("Dropouts", "Left early, not imputed", *reasons)
            ),
            line("Planned time imputed, %", "Planned time imputed", "{}", "pct"),
            line("Events imputed, mean over the sets", "Events imputed", "{}", "mean"),
        ]
        notes = ["A dropout left before the planned end, for a reason that the plan lists.", *self._outside()]
        if summary.curves:
            rows.append(
                line("Median time (95% CI)", "Median", "{} ({}, {})", "median", "conf.low", "conf.high")
            )
            notes.append(
                "The median is that of the pooled Kaplan-Meier curve. A dash is a time that was not reached."
            )
        return Page(self.titles("Disposition and Follow-up"), ["Statistic", *self._heads(arms)], rows, notes)

    def disposition(self) -> Iterator[Page]:
        if followed := self._part.results.follow_up:
            yield self._follow_up(followed)
        if self._trial is None:
            return
        arms, own = [*self._trial.arms, None], Place(self._part.name)
        places = [
            place for place, _ in self._ard.rows if place.estimand == own.estimand and not place.analysis
        ]

        def line(level: str, visit: str | None = None) -> Row:
            form = "{}/{} ({})" if level == "Missing outcomes" else "{} ({})"
            names = ("n", "N", "pct") if level == "Missing outcomes" else ("n", "pct")
            cells = (
                self._ard.text(own._replace(visit=visit, term=arm, level=level), form, *names) for arm in arms
            )
            return Row([f"  {level}", *cells])

        events = dict.fromkeys(p.level for p in places if p.level and p.level.startswith("Intercurrent"))
        rows = [Row(["All visits"], True), *map(line, [*_OF_ALL, *events])]
        for visit in dict.fromkeys(place.visit for place in places if place.visit):
            levels = ["Observed", "Missing", *["Set aside"] * bool(self._trial.total("set_aside"))]
            rows += [Row([self._visit(visit)], True), *(line(level, visit) for level in levels)]
        notes = ["A subject who missed the last visit may not have stopped treatment, and the reverse."]
        notes += self._outside()
        notes += ["Set aside: observed after an intercurrent event, and not analysed."] * (
            "Set aside" in levels
        )
        yield Page(
            self.titles("Disposition and Missing Outcomes"), ["n (%)", *self._heads(arms)], rows, notes
        )

    def _visit(self, visit: str) -> str:
        """In AVISIT's words, where the table has them."""
        frame, trial = self._part.input.frame, self._part.plan.trial
        if visit in ("average", "last"):
            return {"average": "Average over the visits", "last": "Last visit on treatment"}[visit]
        if trial and trial.visit and "AVISIT" in frame:
            layout = self._part.table.layout
            words = (
                frame["AVISIT"][layout.visit_of_row[: len(frame)] == layout.visits.index(visit)]
                .dropna()
                .unique()
            )
            visit = str(words[0]) if len(words) == 1 else visit
        return f"Visit {visit}" if visit[0].isdigit() else visit

    def _estimate(self, place: Place) -> tuple[str, str]:
        """With its standard error, and then its limits; as a ratio or a percentage where it is read as one."""
        scale = next((each for each in ("ratio.", "pct.") if self._ard.has(place, f"{each}estimate")), "")
        has_error = self._ard.has(place, f"{scale}std.error")
        return (
            self._ard.text(place, "{} ({})" if has_error else "{}", f"{scale}estimate", f"{scale}std.error"),
            self._ard.text(place, "({}, {})", f"{scale}conf.low", f"{scale}conf.high"),
        )

    def _heading(self, analysis: AnalysisResult, place: Place) -> str:
        """What the estimate at this place is."""
        term = f"{place.term} @ {place.visit}" if place.visit else str(place.term)
        is_own = term not in analysis.headline
        if term in analysis.measures:
            return f"{analysis.measures[term].capitalize()} (SE)"
        if analysis.terms[term].has_ratio:
            if is_own and analysis.mean_name:
                return "Geometric LS mean" if self._trial else analysis.mean_name.capitalize()
            return str(analysis.ratio).capitalize()
        if analysis.is_of_responders:
            return "Responders, % (SE)" if is_own else "Difference, % (SE)"
        default = (
            ("Difference (SE)", "LS mean (SE)")
            if self._trial and not analysis.formula
            else ("Estimate (SE)",) * 2
        )
        return _HEADINGS.get(analysis.model, default)[is_own]

    def efficacy(self, name: str, analysis: AnalysisResult) -> Iterator[Page]:
        trial, ard = self._trial, self._ard
        places = {term: place_of(self._part.name, name, term, trial) for term in analysis.terms}
        if trial and (visits := list(dict.fromkeys(each.visit for each in places.values() if each.visit))):
            arms = list(trial.arms)
            rows = [*self._subject_rows(name, arms)]
            rows += [row for visit in visits for row in self._visit_rows(name, analysis, visit, arms)]
            notes = [*self.footnotes(name), f"Each comparison is with {trial.reference}."]
            yield Page(self.titles("Efficacy", name), ["Statistic", *self._heads(arms, name)], rows, notes)
        by_heading: dict[tuple[bool, str], list[tuple[str, Place]]] = {}
        for term, place in places.items():
            is_own = term not in analysis.headline and term not in analysis.measures
            if not place.visit and (not is_own or self._part.plan.follow_up):
                by_heading.setdefault((is_own, self._heading(analysis, place)), []).append((term, place))
        for (is_own, heading), lines in by_heading.items():
            if is_own:
                page = self._list("Each Arm's Estimate", "Arm", name, [(None, lines)])
                yield replace(page, heads=page.heads[:3], rows=[Row(row.cells[:3]) for row in page.rows])
            else:
                subject = "Contrasts" if trial else "Estimates"
                is_alone = sum(not own for own, _ in by_heading) == 1
                subject = subject if is_alone else f"{subject}: {heading.removesuffix(' (SE)')}"
                yield self._list(subject, "Term", name, [(None, lines)])
        if groups := analysis.subgroups:
            blocks = [
                (
                    f"{term}, by {column}"
                    + ard.text(
                        places[term]._replace(subgroup=column), " (interaction p: {})", "p.interaction"
                    ),
                    [
                        (
                            level.level
                            + ard.text(Place(self._part.name, name, subgroup=which), " (n={})", "n"),
                            places[term]._replace(subgroup=which),
                        )
                        for level in groups.levels
                        if level.column == column
                        for which in [f"{column} = {level.level}"]
                    ],
                )
                for term in groups.leading
                for column in dict.fromkeys(level.column for level in groups.levels)
            ]
            yield self._list("Subgroups", "Subgroup", name, blocks, groups.text)

    def _subject_rows(self, name: str, arms: Sequence[str]) -> Iterator[Row]:
        def cells(level: str, form: str, *names: str) -> list[str]:
            return [
                self._ard.text(Place(self._part.name, name, term=arm, level=level), form, *names)
                for arm in arms
            ]

        if (counts := self._part.counts(name)) and counts.excluded:
            yield Row(["Subjects"], True)
            for level in ("Population", *(f"Left out: {reason}" for reason in counts.excluded)):
                yield Row([f"  {level}", *cells(level, "{}", "n")])
        if any(baselines := cells("Baseline", "{} ({})", "mean", "sd")):
            yield from (Row(["Baseline"], True), Row(["  Mean (SD)", *baselines]))

    def _visit_rows(
        self, name: str, analysis: AnalysisResult, visit: str, arms: Sequence[str]
    ) -> Iterator[Row]:
        ard, estimand = self._ard, self._part.name
        effects = [Place(estimand, name, visit, f"{arm} - {arms[0]}") for arm in arms]
        lines: list[tuple[str, Sequence[str]]] = []
        for level in SOURCES.values():
            counts = [ard.text(Place(estimand, name, visit, arm, level=level), "{}", "n") for arm in arms]
            if set(counts) != {"0"} or level == "Observed" or (level == "Imputed" and analysis.imputed):
                lines.append((f"n {level.lower()}", counts))
        for places in ([Place(estimand, name, visit, arm) for arm in arms], effects):
            if ard.has(places[-1], "estimate"):
                estimates, intervals = zip(*map(self._estimate, places), strict=True)
                lines += [
                    (self._heading(analysis, places[-1]), estimates),
                    (f"  {_limits(analysis)}", intervals),
                ]
        for text, key in _P_VALUES.items():
            lines.append((f"  {text}", [self._p(place, key) for place in effects]))
        yield Row([self._visit(visit)], True)
        yield from (Row([f"  {text}", *cells]) for text, cells in lines if any(cells))

    def _p(self, place: Place, key: str) -> str:
        """A hypothesis that a fixed sequence did not reach says so, in place of its adjusted p."""
        verdict = self._ard.text(place, "{}", "hypothesis") if key == "p.adjusted" else ""
        return self._ard.text(place, "{}", key) or verdict.capitalize()

    def _list(
        self,
        subject: str,
        head: str,
        name: str,
        blocks: Sequence[tuple[str | None, Sequence[tuple[str, Place]]]],
        *notes: str,
    ) -> Page:
        """A row for each estimate. Where they are not all of one measure, each row names its own."""
        analysis = self._part.results.analyses.root[name]
        places = [place for _, lines in blocks for _, place in lines]
        measures = list(dict.fromkeys(self._heading(analysis, place) for place in places))
        ps = {
            text: key
            for text, key in _P_VALUES.items()
            if key == "p.value" or any(self._p(place, key) for place in places)
        }
        rows = []
        for heading, lines in blocks:
            rows += [Row([heading], True)] if heading else []
            for text, place in lines:
                cells = [*self._estimate(place), *(self._p(place, key) for key in ps.values())]
                own = f": {self._heading(analysis, place)}" if len(measures) > 1 else ""
                rows.append(Row(["  " * bool(heading) + text + own, *(cell or "-" for cell in cells)]))
        heads = [head, measures[0] if len(measures) == 1 else "Estimate", _limits(analysis), *ps]
        return Page(self.titles(subject, name), heads, rows, [*notes, *self.footnotes(name)])

    def hypothesis(self, each: Hypothesis) -> Row:
        """Its row in the table of hypotheses."""
        place = place_of(self._part.name, each.analysis, each.term, self._trial)
        measure = self._heading(self._part.results.analyses.root[each.analysis], place)
        cells = [
            f"{measure}: {estimate}" if (estimate := self._estimate(place)[0]) else "-",
            *(self._p(place, key) for key in ("p.favourable", "p.adjusted")),
            each.verdict.capitalize(),
        ]
        margin = "" if each.margin is None else f", at a margin of {each.margin:g}"
        return Row([", ".join(each.path) + margin, *cells])

    def sensitivity(self, name: str, analysis: AnalysisResult, found: Sensitivity | None) -> Iterator[Page]:
        """The other assumptions, and the fits that use no imputed set."""
        if self._reference is None:
            return
        chosen = PrimaryPlan(estimand=self._part.name, analysis=name)
        terms = (
            found.terms
            if found
            else [
                row.term for row in primary_terms(self._part.run.plan, self._part.run.parsed_results, chosen)
            ]
        )
        scenarios = [
            *dict.fromkeys(
                [found.assumption_name(row.assumption) for row in found.assumptions] if found else ()
            ),
            *COMPARATORS.values(),
        ]
        blocks = []
        for term in terms:
            place = place_of(self._part.name, name, term, self._trial)
            lines = [(each, place._replace(scenario=each)) for each in scenarios]
            lines = [(text, at) for text, at in lines if self._ard.has(at, "p.value")]
            blocks += [(term, [("As planned", place), *lines])] * bool(lines)
        if blocks:
            yield self._list(
                "Sensitivity to the Assumption about Missing Outcomes", "Assumption", name, blocks
            )

    def tipping(self, found: Sensitivity, term: str) -> Iterator[Page]:
        grid = [row for row in found.grid if row.term == term]
        if not grid:
            return
        base, subject = place_of(self._part.name, found.analysis, term, self._trial), f"Tipping Point: {term}"
        varied = [arm for arm in grid[0].shifts if len({row.shifts[arm] for row in grid}) > 1]
        word = found.shift_name
        tested = "the one-sided p against the margin" if found.follows_margin else "p"
        level = found.alpha / 2 if found.follows_margin else found.alpha

        def at(row: GridPoint) -> Place:
            return base._replace(scenario=deltas_text(row.shifts))

        def marks(row: GridPoint) -> str:
            p = row.p_margin if found.follows_margin else row.p_value
            return " *" * (p is None or p >= level) + " #" * (not row.moved)

        notes = [
            f"* Not significant: {tested} is {level:g} or more. # The analysis as planned. {_SHIFTS[word]}",
            self._tipping_points(found, base, term, varied),
        ]
        if len(varied) != 2:
            lines = [
                (deltas_text({arm: row.shifts[arm] for arm in varied or row.shifts}) + marks(row), at(row))
                for row in grid
            ]
            yield self._list(subject, word.capitalize(), found.analysis, [(None, lines)], *notes)
            return
        down, across = sorted(varied, key=lambda arm: arm == self._reference)
        key = "p.margin" if found.follows_margin else "p.value"
        cells = {
            (row.shifts[down], row.shifts[across]): f"{self._estimate(at(row))[0].split(' (')[0]}\n"
            + self._ard.text(at(row), "{}", key)
            + marks(row)
            for row in grid
        }
        downs, acrosses = (sorted(set(values)) for values in zip(*cells, strict=True))
        notes.insert(
            0,
            f"A cell has the estimate above its p. Down: the {word} in {down}. Across: the {word} in {across}.",
        )
        for start in range(0, len(acrosses), _MOST_ACROSS):
            shown = acrosses[start : start + _MOST_ACROSS]
            rows = [Row([f"{delta:g}", *(cells[delta, each] for each in shown)]) for delta in downs]
            heads = [f"{word.capitalize()} in {down}", *(f"{across}\n{each:g}" for each in shown)]
            yield Page(
                self.titles(subject, found.analysis), heads, rows, [*notes, *self.footnotes(found.analysis)]
            )

    def _tipping_points(self, found: Sensitivity, base: Place, term: str, varied: Sequence[str]) -> str:
        texts: dict[str, list[str]] = {}
        for point in (each for each in found.tipping_points if each.term == term):
            delta = self._ard.text(
                base._replace(scenario=deltas_text(point.shifts), level=point.arm), "{}", found.shift_name
            )
            others = deltas_text({arm: point.shifts[arm] for arm in varied if arm != point.arm})
            texts.setdefault(point.arm, []).append(delta + f" ({others})" * bool(others))
        said = [
            f"Tipping point, as the {found.shift_name} in {arm}: {', '.join(deltas)}."
            for arm, deltas in texts.items()
        ]
        return " ".join(said) or "No tipping point lies within the grid."

    def responders(self, found: Sensitivity, grid: ResponderGrid) -> Iterator[Page]:
        base = place_of(self._part.name, found.analysis, grid.term, self._trial)._replace(
            level="Further responders"
        )
        treated, reference = grid.arms

        def cell(i: int, j: int) -> str:
            at = base._replace(scenario=deltas_text({treated: i, reference: j}))
            return (self._ard.text(at, "{}", "p.value") or "-") + "*" * (not grid.holds[i][j])

        note = (
            f"p-values, if this many of the unknown outcomes are responses. Down: in {treated}. "
            f"Across: in {reference}. * Not significant in favour of {treated}."
        )
        for start in range(0, grid.missing[1] + 1, _MOST_COUNTS_ACROSS):
            shown = range(grid.missing[1] + 1)[start : start + _MOST_COUNTS_ACROSS]
            rows = [Row([str(i), *(cell(i, j) for j in shown)]) for i in range(grid.missing[0] + 1)]
            titles = self.titles(f"Tipping Point: {grid.term}", found.analysis)
            yield Page(titles, ["Further responders", *map(str, shown)], rows, [note])
