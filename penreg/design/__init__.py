"""From a formula or arrays to checked, standardized arrays, and back."""
