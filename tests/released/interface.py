"""The public interface as plain data, and what of an earlier one it breaks."""

import dataclasses
import enum
import inspect
import re
import typing

import click

import spectrajax as sj
from spectrajax._cli import main

_MARKS = {"POSITIONAL_ONLY": "/", "KEYWORD_ONLY": ":", "VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def _text(value):
    """Its ``repr``, without the address of a function."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def arguments(function):
    """Each as ``name=default``. A keyword-only one starts with ``:``, and a positional-only one with ``/``.

    A private keyword is no part of the interface.
    """
    return [
        _MARKS.get(one.kind.name, "") + one.name + ("" if one.default is one.empty else f"={_text(one.default)}")
        for one in inspect.signature(function).parameters.values()
        if not (one.name.startswith("_") and one.kind is one.KEYWORD_ONLY)
    ]


def _of_class(name, kind):
    if issubclass(kind, enum.Enum):
        yield from ((f"{name}.{key}", _text(member.value)) for key, member in kind.__members__.items())
    else:
        constructor = kind if dataclasses.is_dataclass(kind) or issubclass(kind, tuple) else kind.__init__
        yield name, arguments(constructor)
    for parent in reversed(kind.__mro__):
        if not parent.__module__.startswith("spectrajax"):
            continue
        for key in {*vars(parent), *inspect.get_annotations(parent)} - set(getattr(kind, "__members__", ())):
            if key == "__call__" or not key.startswith("_"):
                member = getattr(kind, key, None)
                yield f"{name}.{key}", arguments(member) if inspect.isroutine(member) else "attribute"


def _of(name, value):
    if inspect.ismodule(value):
        for key in value.__all__:
            yield from _of(f"{name}.{key}", getattr(value, key))
    elif inspect.isclass(value):
        yield from _of_class(name, value)
    else:
        yield name, arguments(value) if callable(value) else "attribute"


def _of_command(name, command):
    for parameter in command.params:
        facts = parameter.to_info_dict()
        summary = {key: _text(facts.get(key)) for key in ("required", "nargs", "multiple", "is_flag", "default")}
        for flag in parameter.opts + parameter.secondary_opts:
            yield f"{name} {flag}", " ".join([facts["type"]["name"], *(f"{k}={v}" for k, v in summary.items())])
            yield from ((f"{name} {flag} {choice}", "choice") for choice in facts["type"].get("choices", ()))
    if isinstance(command, click.Group):
        for key, below in command.commands.items():
            yield from _of_command(f"{name} {key}", below)


def interface():
    """The arguments of each public callable, and a line on each other name and each flag of the command line."""
    unexported = {
        "sj.Detections.features": typing.get_args(inspect.get_annotations(sj.Detections)["features"])[0],
        "sj.Posterior.predictive()": inspect.get_annotations(sj.Posterior.predictive)["return"],
    }
    found = dict(_of("sj", sj)) | dict(_of_command("spectrajax", main))
    for name, kind in unexported.items():
        found |= {key: value for key, value in _of_class(name, kind) if key not in found}
    return dict(sorted(found.items()))


def _accepts(old, new):
    """Whether every call with the old arguments means the same with the new."""

    def positional(names):
        return [name for name in names if name[0] not in ":*"]

    new = [name.split("=")[0] if name.split("=")[0] in old else name for name in new]  # a needed one may get a default
    kept = [name for name in new if name in old] == old
    in_place = positional(new)[: len(positional(old))] == positional(old)
    return kept and in_place and all("=" in name or name[0] == "*" for name in new if name not in old)


def broken(old, new):
    """The entries that are gone or changed, as they were and as they are. Additions break nothing, nor does a flag
    that is no longer required."""
    return {
        name: (was, now)
        for name, was in old.items()
        for now in [new.get(name)]
        if not (isinstance(was, str) and now == was.replace("required=True", "required=False"))
        if not (_accepts(was, now) if isinstance(was, list) and isinstance(now, list) else was == now)
    }
