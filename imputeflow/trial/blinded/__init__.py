"""A dry run before unblinding."""
