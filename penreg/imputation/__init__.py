"""Multiple imputation: from data with gaps, or frames completed elsewhere, to one stack of rows."""
