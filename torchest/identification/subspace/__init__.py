"""A linear model from the record alone."""
