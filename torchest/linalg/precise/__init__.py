"""Factors, and sums with twice the digits, for results that float64 covariances cannot hold."""
