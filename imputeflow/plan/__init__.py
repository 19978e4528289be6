"""The plan: its schema, its loader, and the expressions and formulas that it may hold."""
