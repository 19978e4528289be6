"""Descriptions and tests of what is missing."""
