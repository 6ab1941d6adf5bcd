"""Fixed effects that are projected out of a linear model, and never made into columns."""
