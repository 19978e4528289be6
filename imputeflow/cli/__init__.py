"""The command line.

A command is a function in a module of its own name. Its docstring is its help. The module imports
nothing heavy at the top, because `--help` loads every command.
"""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import FrameType

from cyclopts import App, CycloptsError, Group, Parameter

from imputeflow import __version__
from imputeflow.errors import ImputeflowError
from imputeflow.system import BROKEN_PIPE_STATUS, STOP_SIGNALS

_COMMANDS = {
    "Analyse": ("demo", "inspect", "init", "run", "compare"),
    "Audit": (
        *(f"audit:{name}" for name in ("history", "verify", "reproduce", "diff")),
        "export:export",
        *(f"sign:{name}" for name in ("lock", "approve", "keygen")),
        "qualify",
    ),
    "Operate": (*(f"operate:{name}" for name in ("up", "schedule", "dashboard")), "compile"),
}


def _build_app() -> App:
    app = App(
        name="imputeflow",
        help="Multiple imputation of missing data, with an audit trail.",
        help_format="plaintext",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for position, (title, commands) in enumerate(_COMMANDS.items()):
        group = Group(title, sort_key=position)
        for order, command in enumerate(commands):
            module, _, name = command.partition(":")
            function = getattr(import_module(f"{__name__}.{module}"), name or module)
            app.command(function, name=name or module, group=group, sort_key=order)
    return app


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a command as Ctrl-C does."""


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Users' labels may not fit the console's encoding.
    earlier_handlers = {number: signal.signal(number, _terminate) for number in STOP_SIGNALS}
    try:
        command, bound, _ = _build_app().parse_args(arguments, exit_on_error=False, print_error=False)
        status = command(*bound.args, **bound.kwargs)
        sys.stdout.flush()
        return status or 0
    except CycloptsError as error:
        return _fail(f"{error} See --help.", 2)
    except ImputeflowError as error:
        return _fail("\n".join([str(error), *getattr(error, "__notes__", ())]), error.exit_status)
    except KeyboardInterrupt as stop:
        print("Stopped.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:
        # The reader of our output, such as `head`, has left; the exit flush must not complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE_STATUS
    except OSError as error:
        return _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}", 1)
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


def _fail(message: str, status: int) -> int:
    from imputeflow.cli.terminal import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    return status
