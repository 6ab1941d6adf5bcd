"""The speed benchmark, with a file for each part. See docs/speed.md."""
