"""Spikes, sensor offsets and state jumps: their effect on the innovations, and the search for them."""
