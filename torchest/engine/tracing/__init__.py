"""Turns a user's torch function into a graph of scalars, or says that it cannot."""
