"""Conditional models: each draws one column, given the others, inside chained imputation."""
