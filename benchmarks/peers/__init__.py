"""What runs in a solver's own process: `run.py` times one call from a `with_<package>.py`."""
