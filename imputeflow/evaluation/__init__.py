"""Comparisons of methods, and the reference cases."""
