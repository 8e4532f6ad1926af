"""The Kalman filter, with its diffuse start."""
