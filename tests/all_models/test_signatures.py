"""`help`, `inspect` and editors see every option of every model function, with its default."""

import inspect
import pydoc
import re
from dataclasses import fields
from pathlib import Path

import jedi
import pytest
from every_model import MODELS, every, sample

import survform as sf
from survform.formula.build import Builder, Options

FUNCTIONS = [n for n in sf.__all__ if getattr(getattr(sf, n), "__name__", "") == "from_formula"]
SHARED = {field.name: field.default for field in fields(Options)}
functions = pytest.mark.parametrize("name", FUNCTIONS)


def parameters(name):
    return inspect.signature(getattr(sf, name)).parameters


def test_every_model_is_covered():
    assert {model.function for model in MODELS} <= set(FUNCTIONS)


@functions
def test_the_shared_options_end_each_signature(name):
    formula, data, *options = parameters(name).values()
    assert (formula.name, data.name) == ("formula", "data")
    assert all(option.kind is option.KEYWORD_ONLY for option in options)
    assert [(o.name, o.default) for o in options[-len(SHARED) :]] == list(SHARED.items())
    with pytest.raises(TypeError, match="unexpected keyword argument 'wieghts'"):
        getattr(sf, name)("Surv(t) ~ 1", {"t": [1]}, wieghts="w")


@functions
def test_help_shows_and_describes_each_option(name):
    text = pydoc.render_doc(getattr(sf, name), renderer=pydoc.plaintext)
    assert "**" not in text.partition("Parameters")[0] and "= 'formulaic'" in text
    entries = re.findall(r"^ *(\w+(?:, \w+)*)(?: :|$)", text, re.M)
    assert set(parameters(name)) <= {word for entry in entries for word in entry.split(", ")}


@pytest.fixture(scope="module")
def editor(tmp_path_factory):
    """A script with a call of each function, from the second line on."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jedi.settings, "cache_directory", str(tmp_path_factory.mktemp("jedi")))
        project = jedi.Project(Path(sf.__file__).parent.parent)
        code = "import survform as sf" + "".join(f"\nsf.{name}()" for name in FUNCTIONS)
        yield jedi.Script(code, project=project, environment=jedi.InterpreterEnvironment())


@functions
def test_an_editor_sees_the_same_without_running_anything(name, editor):
    (seen,) = editor.get_signatures(FUNCTIONS.index(name) + 2, len(f"sf.{name}("))
    assert [p.name for p in seen.params] == list(parameters(name))
    for shown, real in zip(seen.params, parameters(name).values(), strict=True):
        if real.default is not real.empty:
            assert eval(shown.to_string().partition("=")[2]) == real.default


@every
def test_each_shared_option_is_passed_on(model, monkeypatch):
    def stop(self, formula, data, needs, options):
        raise StopIteration(options)

    monkeypatch.setattr(Builder, "__init__", stop)
    given = {name: object() for name in SHARED}
    with pytest.raises(StopIteration) as stopped:
        model.build(sample(), **given)
    assert vars(stopped.value.value) == given
