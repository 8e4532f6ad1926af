"""Smoothers: estimates from later measurements too."""
