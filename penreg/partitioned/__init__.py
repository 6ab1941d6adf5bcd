"""Fitting the rows of a Dask DataFrame where they lie, from sums over its partitions."""
