"""Forks a process for each command, which saves it the seconds that the imports take.

A line of input holds a command, and is answered by its process id, or such an id, and is answered by its exit status.
"""

import contextlib
import gc
import io
import json
import os
import resource
import signal
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import imputeflow as imf
from imputeflow.cli import main, terminal
from imputeflow.cli.process import own_prefect_settings
from imputeflow.record.store.ledger import Ledger


def run_with_fault(arguments, step, done, kind):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def progress(name, count=0, total=None):
        if (name, count, kind) == (step, done, "full disk"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
        elif (name, count) == (step, done):
            os.kill(os.getpid(), signal.SIGKILL)

    def append(self, entry, *rest, original=Ledger.append, **fields):
        progress(f"Ledger: {entry}")
        return original(self, entry, *rest, **fields)

    Ledger.append = append
    terminal.progress_bars = lambda: contextlib.nullcontext(progress)
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main(arguments)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    sys.stderr.write(errors.getvalue())
    return status


def run(arguments, log, cwd, environment, fault):
    os.setsid()
    # A shell starts background jobs with Ctrl-C ignored, and their children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for stream, path in enumerate((os.devnull, os.devnull, log)):
        os.dup2(os.open(path, os.O_RDWR), stream)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    return run_with_fault(arguments, *fault) if fault else main(arguments)


def load():
    gc.disable()
    own_prefect_settings(Path(os.environ["PREFECT_HOME"]))
    for module in (
        "great_expectations",
        "mlflow.store.tracking.sqlalchemy_store",
        "imputeflow.flows.analysis",
        "imputeflow.report.run_report",
    ):
        import_module(module)
    # This loads the compiled kernels.
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("xyz"))
    imf.impute(table.mask(table > 1), m=2, seed=1, workers=1)
    gc.freeze()
    gc.enable()


if __name__ == "__main__":
    load()
    for request in map(json.loads, sys.stdin):
        if isinstance(request, int):
            print(os.waitstatus_to_exitcode(os.waitpid(request, 0)[1]), flush=True)
        elif child := os.fork():
            print(child, flush=True)
        else:
            sys.exit(run(**request))
