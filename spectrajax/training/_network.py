"""A Flax module that can be written to a file and rebuilt from it."""

import functools
import json
import os
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import jax
from flax import nnx

from spectrajax.training import _format

_Kind = TypeVar("_Kind", bound="Network")
Outline: TypeAlias = tuple[nnx.GraphDef[_Kind], jax.tree_util.PyTreeDef]


def _text(name: str, value: dict[str, Any]) -> str:
    """JSON text, which unlike a dictionary can be a static part of a module."""

    def plain(item: object) -> object:
        if not hasattr(item, "tolist"):
            raise ValueError(f"{name} may hold numbers, text, lists and dictionaries, not {type(item).__name__}")
        return item.tolist()

    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a dictionary, not {type(value).__name__}")
    return json.dumps(value, default=plain)


class Network(nnx.Module):
    """The base class of the library's networks, and of any network of your own that you want to save.

    A subclass sets ``kind``, the name that identifies it in files. Its constructor takes keywords and ``rngs``, and
    passes everything except ``rngs`` on to this constructor. A saved file then holds all that is needed to rebuild the
    network.

    Args:
        **architecture: the subclass's keywords: numbers, text, lists and dictionaries.

    Examples:
        >>> import tempfile
        >>> from flax import nnx
        >>> import spectrajax as sj
        >>> class Calibration(sj.training.Network):
        ...     kind = "calibration"
        ...
        ...     def __init__(self, *, bands, rngs):
        ...         super().__init__(bands=bands)
        ...         self.layer = nnx.Linear(bands, 1, rngs=rngs)
        >>> network = Calibration(bands=3, rngs=nnx.Rngs(1)).with_recipe({"standards": 12})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     network.save(f"{folder}/calibration.safetensors")
        ...     again = Calibration.load(f"{folder}/calibration.safetensors")
        >>> again.architecture, again.recipe
        ({'bands': 3}, {'standards': 12})
        >>> again.layer.kernel[...].tolist() == network.layer.kernel[...].tolist()
        True
    """

    kind: ClassVar[str]

    def __init__(self, **architecture: object) -> None:
        self._architecture = _text("the architecture", architecture)
        self._recipe = "{}"

    @property
    def architecture(self) -> dict[str, Any]:
        """The constructor's keywords."""
        return json.loads(self._architecture)

    @property
    def recipe(self) -> dict[str, Any]:
        """How the network was trained. It is empty until ``train`` fills it in."""
        return json.loads(self._recipe)

    def with_recipe(self, recipe: dict[str, Any]) -> Self:
        """Note how the network was trained.

        Args:
            recipe: numbers, text, lists and dictionaries, by name.

        Returns:
            A copy that carries this recipe in place of its own.
        """
        copy = nnx.clone(self)
        copy._recipe = _text("recipe", recipe)
        return copy

    def save(self, path: str | os.PathLike) -> None:
        """Write the weights, the architecture and the recipe to a safetensors file, atomically.

        Args:
            path: the file.

        Raises:
            OSError: if the file cannot be written. An existing file is then left unchanged.
        """
        arrays = _format.to_arrays(nnx.state(self))
        _format.write(path, "weights", arrays, network=self.kind, architecture=self.architecture, recipe=self.recipe)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """Read what ``save`` wrote. No code is run from the file.

        Args:
            path: the file. Its network must be of this class or of an imported subclass.

        Returns:
            The network, with its weights and its recipe.

        Raises:
            ValueError: if the file is truncated or damaged, was not written by spectrajax, or is from a newer version.
                The message says which.
        """
        arrays, found = _format.read(path, "weights", network=str, architecture=dict, recipe=dict)
        known = {vars(member)["kind"]: member for member in _family(cls) if "kind" in vars(member)}
        known |= {cls.kind: cls} if hasattr(cls, "kind") else {}
        if found["network"] not in known:
            raise ValueError(f"{path} holds a network of kind {found['network']!r}, not one of {sorted(known)}")
        try:  # only shapes are built, so a wrong size in the file allocates nothing
            outline = nnx.eval_shape(lambda: known[found["network"]](**found["architecture"], rngs=nnx.Rngs(0)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} describes an architecture that this version cannot build: {error}") from error
        graph, template = nnx.split(outline)
        network = nnx.merge(graph, _format.from_arrays(arrays, template, path))
        network._recipe = json.dumps(found["recipe"])
        return network


def flattened(network: _Kind) -> tuple[Outline[_Kind], list[jax.Array]]:
    """Split a network into a static outline, which omits the recipe, and plain arrays. ``rebuilt`` joins them."""
    graph, state = nnx.split(network.with_recipe({}))
    leaves, structure = jax.tree.flatten(state)
    return (graph, structure), leaves


@functools.cache
def flattened_once(load: Callable[[], Network]) -> tuple[Outline, list[jax.Array]]:
    with jax.core.eval_context():  # the first call may come inside a trace, which the cache would outlive
        return flattened(load())


def rebuilt(outline: Outline[_Kind], leaves: list[jax.Array]) -> _Kind:
    return nnx.merge(outline[0], jax.tree.unflatten(outline[1], leaves))


def _family(parent: type[_Kind]) -> Iterator[type[_Kind]]:
    yield parent
    for child in parent.__subclasses__():
        yield from _family(child)
