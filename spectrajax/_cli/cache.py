"""Compiled programs, kept from one run of the command to the next.

JAX's own cache is looked up by the lowered program, and tracing and lowering ``analyze`` take longer than all the rest
of a run. This one is looked up by the arguments. Whatever goes wrong with it costs only a compilation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib
from jax.experimental import serialize_executable

from spectrajax._core.replace import replacing

_KEPT = 40  # files, of several megabytes each


def folder() -> Path | None:
    try:
        home = (
            os.environ.get("JAX_COMPILATION_CACHE_DIR")
            or os.environ.get("XDG_CACHE_HOME")
            or os.environ.get("LOCALAPPDATA")
        )
        path = Path(home or Path.home() / ".cache", "spectrajax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    # Loading a program runs it, so a folder that someone else owns will not do.
    return path if not hasattr(os, "getuid") or path.stat().st_uid == os.getuid() else None


@functools.cache
def _circumstances() -> str:
    """All that a program depends on, besides its arguments. It is built for the processor of one host."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("JAX_", "XLA_")))
    machine = (platform.node(), platform.machine(), sys.version, jax.devices()[0].device_kind, _processor())
    return repr((hashlib.sha256(source).hexdigest(), jax.__version__, jaxlib.__version__, settings, machine))


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _load(path: Path) -> list:
    content = path.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("the file is damaged")
    load = functools.partial(serialize_executable.deserialize_and_load, execution_devices=jax.devices()[:1])
    programs = [load(*parts) for parts in pickle.loads(content[32:])]
    with contextlib.suppress(OSError):
        path.touch()
    return programs


def _save(path: Path, programs: list) -> None:
    content = pickle.dumps([serialize_executable.serialize(program) for program in programs])
    with replacing(path) as stream:
        stream.write(hashlib.sha256(content).digest() + content)
    for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-_KEPT]:
        old.unlink()


def keeper(home: Path) -> Callable[[str, Callable[[], list]], list]:
    """A function that gives the programs for a description of their arguments, and builds them only if it must."""
    programs: dict[str, list] = {}

    def program(description: str, build: Callable[[], list]) -> list:
        if description not in programs:
            path = home / f"{hashlib.sha256((_circumstances() + description).encode()).hexdigest()[:32]}.program"
            try:
                programs[description] = _load(path)
            except Exception:
                programs[description] = build()
                with contextlib.suppress(Exception):
                    _save(path, programs[description])
        return programs[description]

    return program
