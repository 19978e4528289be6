"""Models fitted to each completed set."""
