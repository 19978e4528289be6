"""The dashboard as a site: its pages by their links, for a folder or for a server."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path

from imputeflow.errors import ImputeflowError
from imputeflow.record.audit.comparisons import KeptComparisons
from imputeflow.record.audit.opening import open_record
from imputeflow.record.audit.run_states import read_run
from imputeflow.record.store.files import utc_now
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.load import Run
from imputeflow.record.store.outputs import write_together
from imputeflow.record.store.record import Record
from imputeflow.record.store.rhythm import overdue_since
from imputeflow.record.store.standing import schedule_state
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.links import Addresses
from imputeflow.report.dashboard.pages import (
    compared_runs,
    render_comparison,
    render_overview,
    render_run,
    render_study,
)
from imputeflow.report.dashboard.state import Comparison, RunState, StudyState
from imputeflow.report.standing import Lock, with_standing
from imputeflow.system import make_private

Page = Callable[[], bytes]
INDEX = "index.html"
_OWN_PAGE = re.compile(
    r"(studies/[a-z0-9-]+-[0-9a-f]{8}|(runs|reports)/[0-9a-f]{32}|changes/[0-9a-f]{16}-[0-9a-f]{16})\.html"
)


class _Study:
    """One plan of one record. Its runs are read when a page first needs them."""

    def __init__(self, record: Record, name: str, addresses: Addresses) -> None:
        self.record, self.name, self._addresses = record, name, addresses
        self.summaries = record.runs_of(name)[::-1]
        self._entries = [entry for entry in record.entries if entry["name"] == name]
        self.locks = [entry for entry in self._entries if entry["kind"] == "locked"]
        self.page = f"studies/{slug(name)}.html"
        self.place: str | None = None

    @cached_property
    def entry_hashes(self) -> set[str]:
        return {entry["hash"] for entry in self._entries}

    @property
    def own_runs(self) -> int:
        return sum(not self.record.is_foreign(summary) for summary in self.summaries)

    def tell_apart(self, place: str) -> None:
        """From a study of the same name in another workspace."""
        self.place, self.page = place, f"studies/{slug(f'{self.name} in {place}')}.html"

    @cached_property
    def _runs(self) -> dict[RunState, Run | None]:
        return dict(
            read_run(self.record, summary, self._lock_before(summary), self._addresses)
            for summary in self.summaries
        )

    def _lock_before(self, summary: Entry) -> Entry | None:
        """By their order in the record, since a workspace and a server each number their own entries."""
        first = self.record.entries_of[summary["run_id"]][0]
        earlier = takewhile(lambda entry: entry is not first, self._entries)
        return next(reversed([entry for entry in earlier if entry["kind"] == "locked"]), None)

    @cached_property
    def state(self) -> StudyState:
        workspace, runs = self.record.workspace, list(self._runs)
        looks = [time for run in runs for time in (run.time, run.unchanged_at) if time]
        is_running = bool(runs) and runs[-1].status == "running"
        return StudyState(
            self.name,
            self.page,
            runs,
            self.place,
            Lock(self.locks[-1]["time"], self.locks[-1]["user"], None) if self.locks else None,
            schedule_state(workspace, self.name),
            None if is_running else overdue_since(workspace, self.name, looks),
        )

    @cached_property
    def _compared(self) -> dict[tuple[RunState, RunState], Comparison]:
        kept, found = KeptComparisons(self.record.workspace, self.name), {}
        for before, after in compared_runs(self.state):
            first, second = self._runs[before], self._runs[after]
            assert first and second
            # Such as a plan that needs a package which is not installed here.
            with suppress(ImputeflowError):
                found[before, after] = Comparison(before, after, kept.between(first, second))
        kept.save()
        return found

    def pages(self, time: str) -> Iterator[tuple[str, Page]]:
        """The runs' own come first, since they need no comparison."""
        for state, run in self._runs.items():
            if run and state.has_report:
                yield f"reports/{state.run_id}.html", run.report.read_bytes
            yield state.page, partial(self._run_page, state, run)
        compared = self._compared
        yield self.page, lambda: render_study(self.state, compared, time).encode()
        for comparison in compared.values():
            yield comparison.page, partial(self._comparison_page, comparison)

    def _comparison_page(self, comparison: Comparison) -> bytes:
        return render_comparison(self.state, comparison).encode()

    def _run_page(self, state: RunState, run: Run | None) -> bytes:
        """Its report under its standing of today. The sealed file cannot hold a later signature."""
        links = {"All studies": f"../{INDEX}", "Study": f"../{self.page}#run-{state.run_id}"}
        links |= state.standing.links
        if not (run and state.has_report):
            return render_run(self.state, state, replace(state.standing, links=links)).encode()
        links["Sealed report"] = f"../reports/{state.run_id}.html"
        return with_standing(run.report.read_bytes(), replace(state.standing, links=links))


class Site:
    """The studies of these workspaces, each with the addresses of its servers."""

    def __init__(self, workspaces: Mapping[Workspace, Addresses]) -> None:
        self._time = utc_now()
        records = [open_record(workspace, must_exist=True) for workspace in workspaces]
        self._places = dict(zip(records, _names_of(list(workspaces)), strict=True))
        self._studies = _without_copies(
            [
                _Study(record, name, addresses)
                for record, addresses in zip(records, workspaces.values(), strict=True)
                for name in dict.fromkeys(entry["name"] for entry in record.entries)
                if not record.problems_of(name)
            ]
        )
        namesakes = Counter(study.name for study in self._studies)
        for study in self._studies:
            if namesakes[study.name] > 1:
                study.tell_apart(self._places[study.record])

    def _overview(self) -> bytes:
        places = self._places.items()
        broken = {place: record.ledger_problems for record, place in places if record.ledger_problems}
        heads = {
            place: record.entries[-1]["hash"]
            for record, place in places
            if record.entries and place not in broken and not record.workspace.server
        }
        return render_overview([study.state for study in self._studies], self._time, broken, heads).encode()

    def pages(self) -> dict[str, Page]:
        """A ledger's text never becomes a path: only a link of the form that we make is a page."""
        found = (page for study in self._studies for page in study.pages(self._time))
        return {INDEX: self._overview} | {link: page for link, page in found if _OWN_PAGE.fullmatch(link)}

    def page(self, link: str) -> bytes | None:
        """It reads only the study that the link is of."""
        if link in ("", INDEX):
            return self._overview()
        for study in self._studies:
            if link == study.page or any(run["run_id"][:16] in link for run in study.summaries):
                return next((page() for name, page in study.pages(self._time) if name == link), None)
        return None


def _without_copies(studies: Sequence[_Study]) -> list[_Study]:
    """A study that several workspaces hold is shown once, from the one that holds the most of it."""
    kept: list[_Study] = []
    for study in sorted(studies, key=lambda each: (len(each.entry_hashes), each.own_runs), reverse=True):
        if not any(other.name == study.name and study.entry_hashes <= other.entry_hashes for other in kept):
            kept.append(study)
    return kept


def _names_of(workspaces: Sequence[Workspace]) -> list[str]:
    """The shortest ends of their paths that differ. A page that is published should name no more of a disk."""
    paths = [workspace.home.parts for workspace in workspaces]
    paths = [parts[:-1] if parts[-1] == ".imputeflow" else parts for parts in paths]
    for length in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["/".join(parts[-length:]) for parts in paths])) == len(paths):
            return names
    return [str(workspace.home) for workspace in workspaces]


def write_dashboard(site: Site, folder: Path) -> Path:
    """A page that is already as it should be is left alone. Pages of ours that the site no longer has are removed."""
    pages = {folder / link: page for link, page in site.pages().items()}
    index = folder / INDEX
    kept = {path for path, page in pages.items() if path != index and _holds(path, page)}
    for path in kept:
        make_private(path)
    earlier = (
        path
        for name in ("studies", "runs", "reports", "changes")
        for path in (folder / name).glob("*.html")
        if _OWN_PAGE.fullmatch(f"{name}/{path.name}")
    )
    writers = {path: partial(_write, page) for path, page in pages.items() if path not in kept}
    write_together(writers, [path for path in earlier if path not in kept])
    return index


def _holds(path: Path, page: Page) -> bool:
    """A study's page says when it was written, so it is always new."""
    return path.parent.name != "studies" and path.is_file() and path.read_bytes() == page()


def _write(page: Page, path: Path) -> None:
    path.write_bytes(page())
