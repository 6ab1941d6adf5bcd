"""A formula: its parser, its factors, and the recipe that builds their columns."""
