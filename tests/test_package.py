"""The package as a whole: its layers, its public names, its examples and its saved files."""

import ast
import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import survform as sf

ROOT = Path(__file__).parent.parent
BASE = {"_typing", "arguments", "errors", "limits", "pointers"}
MAY_IMPORT = {
    "numerics": set(),
    "datasets": set(),
    "plotting": set(),
    "formula": {"numerics"},
    "prediction": {"numerics", "formula"},
    "inference": {"numerics", "formula", "plotting"},
    "models": {"numerics", "formula", "inference", "prediction", "plotting"},
    "storage": {"numerics", "formula", "inference", "models", "simulate"},
    "simulate": {"numerics", "inference"},
    "reporting": {"formula", "inference", "models"},
}
ONLY_IN = {
    "formulaic": {"formula"},
    "narwhals": {"formula"},
    "patsy": {"formula", "inference"},
    "statsmodels": {"inference", "models"},
    "pandas": set(MAY_IMPORT) - {"numerics"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_go_one_way(layer):
    for path in (ROOT / "survform" / layer).rglob("*.py"):
        for package, *rest in imports(path):
            if package == "survform":
                assert rest[0] in BASE | MAY_IMPORT[layer] | {layer}, path
            assert layer in ONLY_IN.get(package, {layer}), (path, package)


@pytest.mark.parametrize("module", [sf, sf.simulate, sf.datasets])
def test_public_names_are_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        value = getattr(module, name)
        assert name in reference
        assert inspect.ismodule(value) or ">>>" in inspect.getdoc(value), name
        for member in vars(value) if inspect.isclass(value) else ():
            if member in getattr(value, "__dataclass_fields__", ()) and not member.startswith("_"):
                assert member in inspect.getdoc(value), member
            else:
                assert member.startswith("_") or inspect.getdoc(getattr(value, member)), member


@pytest.mark.parametrize("name", sf.datasets.names())
def test_data_sets_are_described(name):
    text = sf.datasets.describe(name)
    assert re.findall(r"^  (\S+):", text, re.M) == list(sf.datasets.load(name))
    assert "Source: " in text and "Licence: " in text


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert "=====" in capsys.readouterr().out


PAGES = [
    p
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if ">>>" in p.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("path", PAGES, ids=lambda p: p.name)
def test_the_manual_shows_true_output(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = re.sub("^```.*$", "", path.read_text(encoding="utf-8"), flags=re.M)
    test = doctest.DocTestParser().get_doctest(text, {"sf": sf}, path.name, str(path), 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(test).failed == 0
