"""No public name, field, argument or command-line flag of a release is removed or changed without an upgrade step."""

import json
from pathlib import Path

import pytest
from released.interface import arguments, broken, interface

# Defaults that a program may have to state now. CHANGELOG.md has each one's upgrade step.
NEW_DEFAULTS = {name: {":shape=None": ":shape='pseudo_voigt'"} for name in ("sj.fit", "sj.Model")}
NEW_DEFAULTS["sj.amortized.infer"] = {":max_peaks=128": ":max_peaks=24", ":fallback=None": ":fallback=False"}


def released(folder):
    return json.loads((Path(__file__).parent / folder / "interface.json").read_text())


def with_old_defaults(entries):
    return entries | {name: [old.get(one, one) for one in entries[name]] for name, old in NEW_DEFAULTS.items()}


def documented(entries):
    """The manual shows no private field of a result."""
    return {
        name: [one for one in entry if not one.startswith("_")] if isinstance(entry, list) else entry
        for name, entry in entries.items()
    }


def test_the_interface_of_1f61798_stands():
    assert broken(released("files"), with_old_defaults(interface())) == {}


def test_the_documented_interface_of_f808119_stands():
    assert broken(documented(released("f808119")), documented(with_old_defaults(interface()))) == {}


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda y, x=None, *, lam=1: 0, False),
        (lambda y, x=None, z=0, *, new=2, lam=1, **more: 0, False),
        (lambda y=0, x=None, *, lam=1: 0, False),
        (lambda y, x, *, lam=1: 0, True),
        (lambda y, x=None: 0, True),
        (lambda y, x=None, *, lam=2: 0, True),
        (lambda y, x=None, *, stiffness=1: 0, True),
        (lambda y, *, x=None, lam=1: 0, True),
        (lambda y, z=0, x=None, *, lam=1: 0, True),
        (lambda y, x=None, *, lam=1, needed: 0, True),
    ],
    ids=["same", "added", "optional", "needed", "removed", "default", "renamed", "kind", "moved", "required"],
)
def test_only_additions_pass(function, breaks):
    old = {"f": arguments(lambda y, x=None, *, lam=1: 0)}
    assert bool(broken(old, {"f": arguments(function), "g": []})) == breaks
    assert broken(old, {})
