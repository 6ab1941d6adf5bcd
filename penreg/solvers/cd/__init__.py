"""Coordinate descent: `method="cd"`."""
