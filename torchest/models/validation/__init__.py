"""Reading and checking what users pass: arrays, matrices, covariances and measurements."""
