"""The ways to store a design matrix, behind one interface."""
