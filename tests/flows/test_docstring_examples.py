"""The public names' docstrings: each describes its parameters, and has an example that gives what it prints."""

import doctest
import inspect
import re
import shutil
from typing import Never

import pytest

import imputeflow as imf
from tests.flows.support import ROOT

NAMES = [name for name in imf.__all__ if name not in ("impute", "analyse", "pool")]


def test_every_example_gives_what_it_prints(study):
    shutil.copytree(ROOT / "configs", study.folder / "configs")
    for name in NAMES:
        example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(imf, name)), {}, name, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed, name


@pytest.mark.parametrize("name", [name for name in NAMES if name != "ImputeflowError"])
def test_every_parameter_is_described(name):
    function = getattr(imf, name)
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.MULTILINE)))
    parameters = inspect.signature(function).parameters.values()
    assert set(described) == {each.name for each in parameters if each.annotation is not Never}
