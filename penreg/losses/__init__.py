"""Losses: value, gradient and curvature in the linear predictor eta."""
