"""Rules that combine the fits of several sets."""
