"""The default debiasing where the columns are too many to fit them all. See docs/debiasing.md."""
