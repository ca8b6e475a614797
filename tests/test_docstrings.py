"""Every public function says what it takes and returns, and its examples run as they stand."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import spectrajax as sj


def public(module, prefix=""):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public(member, f"{name}.")
        else:
            yield prefix + name, member


def docstring(member):
    """Its own, since an inherited one runs with the base class."""
    return inspect.cleandoc(member.__doc__ or "")


def methods(name, cls):
    for attribute in vars(cls):
        if not attribute.startswith("_") or attribute in ("__init__", "__call__"):
            member = getattr(cls, attribute)
            if inspect.isroutine(member) or isinstance(member, property):
                yield f"{name}.{attribute}", member


def section(text, heading):
    found = re.search(rf"^{heading}:\n((?:    .*\n|\n)*)", text + "\n", re.MULTILINE)
    return found[1].rstrip() if found else ""


def documented(text):
    """The names in ``Args:``. Related ones may share a line, and ``**options`` keeps or drops its stars."""
    entries = re.findall(r"^    (\*{0,2}\w+(?:, \*{0,2}\w+)*):\s", section(text, "Args"), re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


# What is exported twice, as `read` is, goes by its last name.
MEMBERS = {name: member for member, name in {member: name for name, member in public(sj)}.items()}
FUNCTIONS = {name: member for name, member in MEMBERS.items() if not inspect.isclass(member)}
METHODS = dict(pair for name, member in MEMBERS.items() if inspect.isclass(member) for pair in methods(name, member))
EXAMPLES = {name: docstring(member) for name, member in (MEMBERS | METHODS).items() if ">>>" in docstring(member)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_is_complete(name):
    text, signature = docstring(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    assert set(signature.parameters) - documented(text) == set(), "Args: leaves these out"
    assert signature.return_annotation in (None, "None") or section(text, "Returns"), "there is no Returns:"
    assert ">>>" in section(text, "Examples"), "there is no doctest under Examples:"


def test_no_example_is_left_unrun():
    """One in a module's docstring or a private function's would be."""
    kinds, unrun = (ast.Module, ast.ClassDef, ast.FunctionDef), []
    for path in Path(sj.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            text = ast.get_docstring(node) if isinstance(node, kinds) else None
            if text and ">>>" in text and text not in EXAMPLES.values():
                unrun.append(f"{path.name}: {text.splitlines()[0]}")
    assert unrun == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_run_as_they_stand(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test, report = doctest.DocTestParser().get_doctest(EXAMPLES[name], {"__name__": "example"}, name, None, None), []
    try:
        failed, attempted = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    finally:
        pyplot.close("all")
    assert not failed, "".join(report)
    assert attempted == len(test.examples) > 0, "an example is skipped"


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_signature_is_readable(name):
    """``help`` prints it. Unless the module postpones its annotations, each ``ArrayLike`` expands to 300 characters."""
    signature = str(inspect.signature(FUNCTIONS[name]))
    assert "_typing" not in signature
    assert len(signature) < 1500
