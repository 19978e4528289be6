"""What import-linter cannot see: imports by a module's name, and those that only name types."""

import ast
import re
import subprocess
import sys
import tomllib

from tests.flows.support import ROOT

SOURCES = [
    path
    for folder in ("imputeflow", "flows", "tasks")
    for path in (ROOT / folder).rglob("*.py")
    if path.name != "builtins.py"
]


def layers():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    return {name: at for at, row in enumerate(contract["layers"]) for name in row.split(" | ")}


def test_only_builtins_names_a_module_of_a_higher_layer():
    depth, named = layers(), []
    for path in SOURCES:
        own = next(part for part in path.relative_to(ROOT).with_suffix("").parts if part != "imputeflow")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            text = node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""
            if found := re.fullmatch(r"imputeflow\.(\w+)[\w.]*(:\w+)?", text):
                named.append((own, found[1], path.name))
    modules = [(own, target, file) for own, target, file in named if target in depth and own in depth]
    assert len(modules) > 2
    assert [each for each in modules if depth[each[1]] < depth[each[0]]] == []


def test_the_seams_import_no_higher_layer_when_they_run():
    script = "import sys, imputeflow.endpoint, imputeflow.context; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    depth, ours = layers(), set(re.findall(r"imputeflow\.(\w+)", loaded))
    assert "endpoint" in ours and [name for name in ours if depth[name] < depth["endpoint"]] == []


def test_a_plain_table_never_loads_the_trial_code():
    script = (
        "import sys, imputeflow as imf, pandas as pd; from imputeflow.report import run_report;"
        "sets = imf.impute(pd.DataFrame({'y': [1, 2, 4, 3, None]}), m=2, analyses={'a': {'formula': 'y ~ 1'}});"
        "imf.pool(imf.analyse(sets, 'y ~ 1'))._repr_html_(); print('imputeflow.trial' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
