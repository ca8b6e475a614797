"""Foundations: argument handling, batching, the smoother and the scale pyramid."""
