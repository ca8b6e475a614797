"""Simulated signals with their ground truth."""

from spectrajax.simulate._standard import Simulation, standard

__all__ = ["Simulation", "standard"]
