"""Saved results: the archive, and one file for each version of its format."""
