"""Speed, coverage, and the papers' tables."""
