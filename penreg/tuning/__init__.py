"""Choosing lambda: grids, paths, criteria and cross-validation."""
