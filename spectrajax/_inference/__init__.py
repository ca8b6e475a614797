"""From a raw signal to its peaks, when their number is not known."""
