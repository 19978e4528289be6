"""Trials: their endpoints, sensitivity analyses, hypotheses and ADaM. The core reaches them through `Endpoint`."""
