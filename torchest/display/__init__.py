"""Printing, moving, indexing, tabulating and drawing. It knows no model.

Only `frames`, `drawing` and `plots` import pandas or matplotlib, and they load when a method needs them.
"""
