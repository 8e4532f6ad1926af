"""The Kalman filter that follows Q and R as they change."""
