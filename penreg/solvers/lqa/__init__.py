"""Fan and Li's local quadratic approximation: `method="lqa"`."""
