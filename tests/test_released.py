"""What the first release offered is still there, and a wrongly typed argument gets one of our errors."""

import contextlib
import inspect
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel

import imputeflow as imf
from imputeflow import extend, flows, tasks
from imputeflow.analysis.model import MODELS
from imputeflow.cli import _build_app
from imputeflow.endpoint import ENDPOINTS
from imputeflow.imputation.conditional.model import CONDITIONAL_MODELS
from imputeflow.imputation.engine import ENGINES
from imputeflow.plan.schema import SECTIONS, Plan
from imputeflow.trial.visits.endpoint import VisitsEndpoint
from tests.trial.trials import TRIAL

TABLE = pd.DataFrame({"x": np.arange(12.0), "y": [np.nan, 3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5]})


def keys_in(annotation, path=""):
    """The keys of a plan's section and of those in it, with the words that each may take."""
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path.rstrip('.')}={word}" for word in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield path + (field.alias or name)
            yield from (
                keys_in(field.annotation, f"{path}{field.alias or name}.") if path.count(".") < 3 else ()
            )
    else:
        yield from (key for each in typing.get_args(annotation) for key in keys_in(each, path))


def arguments_of(function):
    """A positional argument is held to its place too."""
    parameters = inspect.signature(getattr(function, "fn", function)).parameters.values()
    return [
        each.name if each.kind == each.KEYWORD_ONLY else f"{each.name}@{at}"
        for at, each in enumerate(parameters)
        if each.kind != each.VAR_KEYWORD
    ]


def offered():
    found = {module.__name__: module.__all__ for module in (imf, extend, tasks, flows)}
    for module in (imf, tasks, flows):
        members = ((name, getattr(module, name)) for name in module.__all__)
        found |= {f"{module.__name__}.{n}()": arguments_of(f) for n, f in members if not inspect.isclass(f)}
    app = _build_app()
    for command in (name for name in app if not name.startswith("-")):
        names = (name for argument in app[command].assemble_argument_collection() for name in argument.names)
        found[f"command {command}"] = [name for name in names if name.startswith("-") and name != "--*"]
    found["plan"] = list(keys_in(Plan))
    found["plan"] += [key for endpoint in ENDPOINTS.in_order() for key in keys_in(endpoint, "trial.")]
    found["plan"] += [key for name in SECTIONS.names() for key in keys_in(SECTIONS.load(name), f"{name}.")]
    for kind, registry in (("engine", ENGINES), ("method", CONDITIONAL_MODELS), ("model", MODELS)):
        found |= {
            f"{kind} {n}": list(dict.fromkeys(keys_in(registry.load(n).Options))) for n in registry.names()
        }
    for name in ENGINES.names():
        found[f"engine {name}"] += keys_in(VisitsEndpoint(**TRIAL).adapted(ENGINES.load(name)).Options)
    return found


def test_every_released_name_argument_flag_and_plan_key_is_still_offered():
    now, lines = offered(), Path(__file__).with_name("released.txt").read_text().splitlines()[1:]
    released = {what: names.split() for what, _, names in (line.partition(":") for line in lines)}
    assert [what for what in released if what not in now] == []
    assert [(what, name) for what, names in released.items() for name in names if name not in now[what]] == []


@pytest.fixture(scope="module")
def sets():
    return imf.impute(TABLE, m=4, seed=1, iterations=1)


def test_the_results_have_their_released_members(sets):
    fits = imf.analyse(sets, "y ~ x")
    members = {
        "seed events": sets,
        "complete_case direct_likelihood conditional_mean sensitivity events": fits,
        "table test r_squared variance_components effective_m events": imf.pool(fits),
        "statistic df p_value reason": imf.little_test(TABLE),
        "code column message count": extend.Event("code", None, "message"),
    }
    for names, result in members.items():
        assert set(names.split()) <= set(dir(result))


@pytest.mark.filterwarnings("ignore")
def test_a_wrongly_typed_argument_gets_one_of_our_errors(sets, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = {
        imf.little_test: {"table": TABLE},
        imf.impute: {"table": TABLE, "m": 1, "iterations": 1},
        imf.analyse: {"sets": sets, "formula": "y ~ x"},
        imf.pool: {"fits": imf.analyse(sets, "y ~ x")},
        imf.fill: {"table": TABLE},
        imf.ampute: {"table": TABLE},
        imf.moments: {"table": TABLE, "method": "hot_deck"},
        imf.nonresponse_proportion: {"yes": 3, "no": 4, "unknown": 2},
        imf.censored_mean: {"values": [1, 2, None], "limit": 3},
        imf.run: {"plan": "absent.yaml"},
        imf.load_run: {},
    }
    for function, good in calls.items():
        for name in (each.partition("@")[0] for each in arguments_of(function)):
            with pytest.raises(imf.ImputeflowError):
                function(**good | {name: object()})
            for value in (None, 2.5, "word", ["word"], {"word": 1}, TABLE, TABLE.x, np.ones((2, 2))):
                with contextlib.suppress(imf.ImputeflowError):
                    function(**good | {name: value})
