"""Runs `imputeflow run` in a forked process that meets a fault at a named step, once for each line of input.

Forking saves each process the seconds that the imports take.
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

import numpy as np
import pandas as pd

import imputeflow as imf
from imputeflow.cli import main, terminal
from imputeflow.record.store.ledger import Ledger


def run_with_fault(arguments, step=None, done=0, fault=None):
    def meet_fault():
        if fault == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
        else:
            os.kill(os.getpid(), signal.SIGKILL)

    def progress(name, count=0, total=None):
        if (name, count) == (step, done):
            meet_fault()

    def append(self, kind, *rest, original=Ledger.append, **fields):
        progress(f"Ledger: {kind}")
        return original(self, kind, *rest, **fields)

    Ledger.append = append
    terminal.progress_bars = lambda: contextlib.nullcontext(progress)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        status = main(arguments)
    return status, errors.getvalue()


def start(case):
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            status, errors = run_with_fault(**case)
            os.write(writer, errors[-4000:].encode())
            os._exit(status)
        finally:
            os._exit(99)
    os.close(writer)
    return child, reader


if __name__ == "__main__":
    for module in (
        "great_expectations",
        "mlflow",
        "imputeflow.flows.analysis",
        "imputeflow.report.run_report",
    ):
        import_module(module)
    import_module("mlflow.store.tracking.sqlalchemy_store")
    # The compiled kernels are loaded once too.
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("xyz"))
    imf.impute(table.mask(table > 1), m=2, seed=1, workers=1)
    gc.freeze()
    for line in sys.stdin:
        endings = []
        for child, reader in [start(case) for case in json.loads(line)]:
            endings.append(
                [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), os.read(reader, 8000).decode()]
            )
        print(json.dumps(endings), flush=True)
