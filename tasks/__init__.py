"""Prefect tasks, usable in a flow of your own."""
