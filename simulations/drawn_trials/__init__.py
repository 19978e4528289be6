"""Small random trials, and the properties that any of them must have."""
