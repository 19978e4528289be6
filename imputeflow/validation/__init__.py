"""Checks of a table with Great Expectations."""
