"""Cache compiled programs on disk between runs of the command.

JAX's own cache is keyed by the lowered program, but tracing and lowering ``analyze`` take longer than all the rest of a
run. So the programs that process spectra are cached here, keyed by their arguments. JAX's cache, in the same folder,
holds every other program. A failure of either cache costs only a compilation.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import stat
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from spectrajax._cli.terminal import say
from spectrajax._core.replace import write_whole
from spectrajax._runtime.compiling import KEEPER

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_KEPT = 2**29  # bytes: about fifty analyses of different lengths and options
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"  # JAX caches only what takes this long to compile


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user may write there, since loading a program runs code. Windows has no such permissions."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & _OTHERS_WRITE)


def folder() -> Path | None:
    stated = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    try:
        local = stated and "://" not in stated  # JAX's setting may name a bucket
        path = Path(stated, "spectrajax") if local else platformdirs.user_cache_path("spectrajax", appauthor=False)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):
        return None
    say(f"{path}: others may write there, so compiled programs are not kept", err=True)
    return None


@functools.cache
def _circumstances() -> str:
    """Everything that a program depends on besides its arguments, including the processor that it is built for."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("JAX_", "XLA_")))
    machine = (platform.node(), platform.machine(), sys.version, jax.devices()[0].device_kind, _processor())
    return repr((hashlib.sha256(source).hexdigest(), jax.__version__, jaxlib.__version__, settings, machine))


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _digest(path: Path, content: bytes) -> bytes:
    """A checksum that covers the file's name too, so that one program cannot be mistaken for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> list:
    with open(path, "rb") as stream:
        if not _is_private(os.fstat(stream.fileno())):  # the folder could have been swapped since it was checked
            raise ValueError("others may have written the file")
        content = stream.read()
    if _digest(path, content[32:]) != content[:32]:
        raise ValueError("the file is damaged")
    # JAX links LAPACK only when it lowers a call to it. Without this, a loaded program that factorises would crash.
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
    load = functools.partial(serialize_executable.deserialize_and_load, execution_devices=jax.devices()[:1])
    programs = [load(*parts) for parts in pickle.loads(content[32:])]
    with contextlib.suppress(OSError):
        path.touch()
    return programs


def _save(path: Path, programs: list) -> None:
    content = pickle.dumps([serialize_executable.serialize(program) for program in programs])
    path.unlink(missing_ok=True)  # or the old file's permissions would be kept
    write_whole(path, _digest(path, content) + content, mode=0o600)


def _prune(home: Path) -> None:
    """Delete the least recently used programs. JAX's own size limit breaks for good if a run is killed mid-write."""
    with contextlib.suppress(OSError):
        files, size = [(path.stat(), path) for pattern in ("*.program", "jax-*/*") for path in home.glob(pattern)], 0
        for status, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
            if (size := size + status.st_size) > _KEPT:
                path.unlink()


@contextlib.contextmanager
def _not_kept_by_jax() -> Iterator[None]:
    before = getattr(jax.config, _LEAST_SECONDS)
    jax.config.update(_LEAST_SECONDS, math.inf)
    try:
        yield
    finally:
        jax.config.update(_LEAST_SECONDS, before)


def keeper(home: Path) -> Callable[[str, Callable[[], list]], list]:
    """Return a function that loads the programs for a description of their arguments, or builds and saves them."""
    programs: dict[str, list] = {}

    def program(description: str, build: Callable[[], list]) -> list:
        if description not in programs:
            path = home / f"{hashlib.sha256((_circumstances() + description).encode()).hexdigest()[:32]}.program"
            try:
                programs[description] = _load(path)
            except Exception:
                with _not_kept_by_jax():
                    programs[description] = build()
                with contextlib.suppress(Exception):
                    _save(path, programs[description])
        return programs[description]

    return program


def start() -> None:
    """Turn on both caches, so that no program is compiled that an earlier command has compiled."""
    if not (home := folder()):
        return
    _prune(home)
    others = home / f"jax-{hashlib.sha256(_processor().encode()).hexdigest()[:8]}"  # hosts may share a home folder
    with contextlib.suppress(OSError):
        others.mkdir(mode=0o700, exist_ok=True)
    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(str(others))
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update(_LEAST_SECONDS, 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    KEEPER.set(keeper(home))
