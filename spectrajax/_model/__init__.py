"""The model of a signal, its likelihood, and the least-squares fit."""
