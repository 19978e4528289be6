"""Why a plan has no cut to read. These name files and keys alone."""

from imputeflow.errors import DataError, PlanError


class CutNotReadyError(DataError):
    """No cut has arrived whole yet. It `is_stalled` if its writer has long done nothing."""

    is_public = True
    is_stalled = False


class NoCutError(PlanError):
    """The plan's path leads to no file that can be read."""

    is_public = True


class CutInDoubtError(PlanError):
    """Only the user can say which of the files that match is the current cut."""

    is_public = True
