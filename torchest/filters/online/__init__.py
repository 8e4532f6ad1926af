"""Filtering one measurement at a time."""
