"""Print messages. If their stream fails, the work continues and its outputs are still written."""

import contextlib
import os
import sys
from pathlib import Path

import click


def shown(name: str | Path) -> str:
    """A path as text. Bytes that are not UTF-8 become escapes, so that different files keep different names."""
    return os.fspath(name).encode(errors="surrogateescape").decode(errors="backslashreplace")


def say(text: str, *, err: bool = False) -> OSError | None:
    """Print a line. If the stream fails, return the error and send all further text to the null device."""
    stream = sys.stderr if err else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        click.echo(shown(text).encode(encoding, "backslashreplace").decode(encoding), err=err)
    except OSError as error:
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None


def is_watched() -> bool:
    """Whether there is a terminal to show progress on."""
    return sys.stderr is not None and sys.stderr.isatty()
