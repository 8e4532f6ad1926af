"""Filtering one measurement at a time."""

from torchest.filters.online.online_filter import OnlineFilter, _State

# Pickles of release 0.1 look for these here.
__all__ = ["OnlineFilter", "_State"]
