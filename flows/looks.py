"""Each tick of a deployment notes when the next is due, so that the dashboard can tell when none comes."""

from contextlib import suppress

from prefect import get_client
from prefect.runtime import deployment

from imputeflow.record.store.rhythm import note_look, rhythm_of
from imputeflow.record.store.workspace import Workspace


def note_tick(workspace: Workspace, name: str) -> None:
    """A server or a disk that is away is for the run itself to report."""
    if not deployment.id:
        return
    with suppress(Exception), get_client(sync_client=True) as client:
        schedules = client.read_deployment(deployment.id).schedules
        note_look(workspace, name, [rhythm_of(each.schedule) for each in schedules if each.active])
