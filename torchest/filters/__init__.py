"""Filters: estimates from the measurements up to each step."""
