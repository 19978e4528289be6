"""Sequential regression multiple imputation: each incomplete column in turn, given the others."""
