"""A run from its data to its folder of results."""
