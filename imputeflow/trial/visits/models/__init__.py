"""The analyses of an outcome at visits."""
