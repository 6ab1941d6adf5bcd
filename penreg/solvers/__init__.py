"""Solvers: arrays in, arrays out. None of them knows a particular family."""
