"""Checks of a model against data, and bounds on what data can tell."""
