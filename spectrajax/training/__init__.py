"""The training loop and the weights format that all the library's networks share."""

from spectrajax.training._loop import History, Trained, train
from spectrajax.training._network import Network
from spectrajax.training._plateau import Plateau

__all__ = ["History", "Network", "Plateau", "Trained", "train"]
