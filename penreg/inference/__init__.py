"""Covariances, debiasing and resampling."""
