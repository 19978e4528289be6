"""Readers, column types and hashes."""
