"""Adapters: each runs one library function on a problem and returns an outcome."""
