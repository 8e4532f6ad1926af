"""Dates, times of day, zones and regular grids."""
