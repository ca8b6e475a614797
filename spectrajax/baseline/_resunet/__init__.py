"""The learned baseline: its network, what the network sees, and its training."""
