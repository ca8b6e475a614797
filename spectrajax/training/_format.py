"""Weights and checkpoints on disk: safetensors, with a version, a checksum and a JSON description in its metadata."""

import json
import os
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from jaxtyping import PyTree

from spectrajax._core.replace import replacing

VERSION = 1
Arrays = dict[str, np.ndarray]


def _is_key(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/").removesuffix("/value") or "value"


def to_arrays(tree: PyTree) -> Arrays:
    """The leaves of a pytree, each named for its path."""
    return {
        _name(path): np.array(jax.random.key_data(leaf) if _is_key(leaf) else leaf, order="C")
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def from_arrays(arrays: Arrays, template: PyTree, source: str | os.PathLike) -> PyTree:
    """A pytree of the structure, shapes and types of ``template``, with the values of ``arrays``."""
    names = {_name(path) for path, _ in jax.tree.leaves_with_path(template)}
    if odd := sorted(names ^ arrays.keys()):
        fault = "lacks the" if odd[0] in names else "has the extra"
        raise ValueError(f"{source} belongs to another model or optimizer: it {fault} array {odd[0]!r}")

    def fill(path: tuple, leaf: jax.Array) -> jax.Array:
        array = arrays[_name(path)]
        shape = jax.eval_shape(jax.random.key_data, leaf).shape if _is_key(leaf) else leaf.shape
        if array.shape != shape:
            raise ValueError(f"{source} belongs to another model: {_name(path)!r} has shape {array.shape}, not {shape}")
        return jax.random.wrap_key_data(jnp.asarray(array)) if _is_key(leaf) else jnp.asarray(array.astype(leaf.dtype))

    with jax.ensure_compile_time_eval():  # shipped weights may first load under jit, and are cached afterwards
        return jax.tree.map_with_path(fill, template)


def checksum(arrays: Arrays, total: int = 0) -> int:
    """The CRC-32 of the arrays, continued from ``total``."""
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return total


def write(path: str | os.PathLike, kind: str, arrays: Arrays, **description: object) -> None:
    metadata = {name: json.dumps(value) for name, value in description.items()}
    metadata |= {"format": f"spectrajax.{kind}", "version": str(VERSION), "checksum": str(checksum(arrays))}
    content = safetensors.numpy.save(arrays, metadata)
    with replacing(path) as stream:
        stream.write(content)


def read(path: str | os.PathLike, kind: str, **fields: type) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the description, which must hold ``fields`` of the given types."""
    open(path, "rb").close()  # raises the usual OSError for a missing file or a folder
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            metadata = file.metadata() or {}
            _check_origin(path, kind, metadata)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (it cannot be iterated)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a safetensors file ({error})") from error
    if metadata.get("checksum") != str(checksum(arrays)):
        raise ValueError(f"{path} is damaged: its arrays do not match their checksum")
    description = {}
    for name, expected in fields.items():
        try:
            description[name] = json.loads(metadata[name])
        except (KeyError, ValueError):
            description[name] = None
        if not isinstance(description[name], expected):
            raise ValueError(f"{path} is damaged: its metadata has no readable {name!r}")
    return arrays, description


def _check_origin(path: str | os.PathLike, kind: str, metadata: dict[str, str]) -> None:
    found, version = metadata.get("format", ""), metadata.get("version", "")
    if not found.startswith("spectrajax.") or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but spectrajax did not write it")
    if int(version) > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than {VERSION}: upgrade spectrajax to read it")
    if found != f"spectrajax.{kind}":
        raise ValueError(f"{path} is a {found.removeprefix('spectrajax.')} file, not a {kind} file")
