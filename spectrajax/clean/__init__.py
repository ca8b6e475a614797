"""What is not signal: noise, cosmic spikes and clipped samples."""

from spectrajax.clean._public import despike, estimate_noise

__all__ = ["despike", "estimate_noise"]
