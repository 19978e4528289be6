"""Longitudinal trials: their layout, analyses and sensitivity analyses."""
