"""Engines that draw the missing cells, and the sets that they make."""
