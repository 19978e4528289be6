"""A trial's sets as an ADaM dataset. Each endpoint gives its own rows."""
