"""Ghosh et al.'s test coefficient shrinkage. Its lambda is a critical value of z."""
