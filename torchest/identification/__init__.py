"""Estimating the noise covariances Q, R and S from data."""
