"""No module imports itself by way of others, and the documented paths stay."""

import ast
import graphlib
import importlib
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from every_model import BY_NAME, sample

import survform as sf
from survform import _exports

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "survform").rglob("*.py")
}


def statements(node):
    """Without the expressions, which are most of a tree and hold no import."""
    yield node
    for part in "body", "orelse", "handlers", "finalbody", "cases":
        for inner in getattr(node, part, ()):
            yield from statements(inner)


def imported(module):
    """The package's modules that are named anywhere in this one, inside functions too."""
    for node in statements(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def test_there_is_no_import_cycle():
    graph = {module: set(imported(module)) & MODULES.keys() for module in MODULES}
    assert "survform.numerics.arrays" in graph["survform.numerics.risk"]
    graphlib.TopologicalSorter(graph).prepare()


PATHS = re.findall(r"^\.\. auto\w+:: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)


@pytest.mark.parametrize("path", [path for path in PATHS if path.startswith("survform.")])
def test_documented_names_can_be_imported(path):
    module, _, name = path.rpartition(".")
    assert hasattr(importlib.import_module(module), name)


FRESH = """
import io, json, sys, warnings
import survform
filters = [*warnings.filters]
seen = {"names": dir(survform), "at first": [*sys.modules]}
survform.kaplan_meier("Surv(t) ~ 1", {"t": [1, 2]}).fit()
seen["after a curve"] = [*sys.modules]
seen["paths"] = [eval(path).__name__ for path in sys.argv[1:]]
seen["loaded"] = survform.load(io.BytesIO(sys.stdin.buffer.read())).params.tolist()
from survform import *
seen["starred"], seen["at last"] = dir(), [*sys.modules]
seen["same filters"] = warnings.filters == filters
print(json.dumps(seen))
"""
INNER = [path for path in PATHS if path.startswith("survform.models.")]


@pytest.fixture(scope="module")
def fit():
    return BY_NAME["weibull"].fit(sample())


@pytest.fixture(scope="module")
def fresh(fit):
    """What another interpreter sees as it uses more and more of the package."""
    fit.save(file := io.BytesIO())
    command = [sys.executable, "-c", FRESH, *INNER]
    done = subprocess.run(command, cwd=ROOT, input=file.getvalue(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def test_documented_names_need_only_the_package_imported(fresh):
    assert len(INNER) >= 3
    assert fresh["paths"] == [path.rpartition(".")[2] for path in INNER]


def test_import_leaves_the_heavy_libraries_alone(fresh):
    assert not {"matplotlib", "joblib", "tqdm", "sklearn"} & {*fresh["at last"]}


def test_a_model_is_imported_when_it_is_first_used(fresh):
    assert not [name for name in fresh["at first"] if name.startswith("survform.models.")]
    assert "survform.models.curves.kaplan_meier" in fresh["after a curve"]
    for name in "models.cox.model", "models.parametric.aft", "reporting.table", "storage.kinds":
        assert f"survform.{name}" in {*fresh["at last"]} - {*fresh["after a curve"]}


def test_first_use_does_not_override_the_users_warning_filters(fresh):
    """statsmodels adds filters when it is imported."""
    assert fresh["same filters"]


def test_names_and_files_need_no_model_imported(fresh, fit):
    assert {*sf.__all__} <= {*fresh["names"]} & {*fresh["starred"]}
    assert fresh["loaded"] == fit.params.tolist()


def test_checkers_see_what_is_imported_on_first_use():
    tree = ast.parse(MODULES["survform"].read_text(encoding="utf-8"))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {}
    exec(compile(ast.Module(branch.body, []), "declared", "exec"), {}, declared)
    assert declared == {name: getattr(sf, name) for name in _exports.NAMES}
    at_once = {"Estimates", "TestResult", "datasets", "errors", "load", "simulate"}
    assert {*sf.__all__} - {*declared} == at_once
