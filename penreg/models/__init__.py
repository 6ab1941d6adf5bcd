"""The classes that users call; the only part that knows statsmodels' protocol."""
