"""A plan's hypotheses, tested together."""
