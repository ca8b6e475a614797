"""The base class of guides, and the trained guides that ship with the package."""

import functools
from importlib import resources

from jax import Array

from spectrajax._core import arguments
from spectrajax.amortized._proposals import MeanField, Proposal
from spectrajax.amortized._view import View
from spectrajax.lineshapes._catalogue import CATALOGUE
from spectrajax.training._network import Network, Outline, flattened, flattened_once

SIMULATED = "the library's simulations"
_ALIKE = {"hansen_voigt": "pseudo_voigt"}  # two parametrisations of nearly the same curve


class Guide(Network):
    """A network that proposes a spectrum's next peak, with its uncertainty, or says that none is left.

    This is the base class of ``Windowed`` and ``Published``. To write your own guide, subclass it, implement
    ``propose``, and follow the rules of ``training.Network``. ``save`` writes a guide, and ``Guide.load(path)`` reads
    one of any class.

    Examples:
        >>> import tempfile
        >>> import spectrajax as sj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.amortized.shipped_guide().save(f"{folder}/guide.safetensors")
        ...     guide = sj.amortized.Guide.load(f"{folder}/guide.safetensors")
        >>> type(guide).__name__
        'Windowed'
    """

    def propose(self, view: View) -> Proposal | MeanField:
        """Propose the next peak of one spectrum. ``infer`` and ``train`` call this under tracing, once for each peak.

        Args:
            view: the spectrum, with the earlier peaks subtracted.

        Returns:
            A ``Proposal``.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement propose(view)")


def shipped_guide(shape: str = "pseudo_voigt") -> Guide:
    """The guide that ``infer`` uses by default, to inspect or to train further.

    It was trained only on ``simulate.rough``, with and without a baseline.

    Args:
        shape: the name of a line shape in ``lineshapes``. ``"emg"`` has a guide of its own, and all others share one.

    Returns:
        A fresh copy, which is a ``Windowed``. Its ``recipe`` says how it was trained.

    Examples:
        >>> import spectrajax as sj
        >>> guide = sj.amortized.shipped_guide()
        >>> guide.architecture, guide.recipe["data"]
        ({'width': 128, 'depth': 3}, "the library's simulations")
    """
    return packaged(training_shape(arguments.choice("shape", shape, tuple(CATALOGUE))))


def packaged(name: str) -> Guide:
    with resources.as_file(resources.files(__package__) / f"{name}.safetensors") as path:
        return Guide.load(path)


def training_shape(shape: str) -> str:
    """The line shape of the simulations that train a guide for ``shape``."""
    return shape if shape == "emg" else "pseudo_voigt"


_SHIPPED = {shape: functools.partial(packaged, shape) for shape in map(training_shape, CATALOGUE)}


def checked(guide: object) -> Guide:
    if not isinstance(guide, Guide):
        raise ValueError(f"guide must be a Guide, such as Guide.load(path), not {type(guide).__name__}")
    return guide


def check_shape(guide: Guide, shape: str) -> None:
    """Raise unless the guide suits ``shape``.

    An untrained guide suits any shape. One that was trained on the library's simulations suits every shape that those
    simulations stand in for.
    """
    trained = guide.recipe.get("shape", shape)
    serves = guide.recipe.get("data") == SIMULATED and trained == training_shape(shape)
    if not serves and _ALIKE.get(str(trained), trained) != _ALIKE.get(shape, shape):
        raise ValueError(f"the guide was trained for the shape {trained}, not {shape}: name that one, or train another")


def parts(guide: Guide | None, shape: str) -> tuple[Outline[Guide], list[Array]]:
    """The static part and the weights of a guide, or of the shipped one for None."""
    if guide is None:
        return flattened_once(_SHIPPED[training_shape(shape)])
    check_shape(checked(guide), shape)
    return flattened(guide)
