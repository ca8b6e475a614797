"""The learned baseline: its network, the network's inputs, and its training."""
