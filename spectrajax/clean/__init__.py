"""Estimate the noise, and find cosmic spikes and clipped samples."""

from spectrajax.clean._public import despike, estimate_noise

__all__ = ["despike", "estimate_noise"]
