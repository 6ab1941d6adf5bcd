"""Exact minima of the check loss."""
