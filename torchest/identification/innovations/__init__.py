"""What a filter's innovations say about the noise covariances."""
