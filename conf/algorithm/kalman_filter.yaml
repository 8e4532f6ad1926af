# Each state from the measurements up to its step.
_target_: torchest.runner.algorithms.filters.kalman_filter
robust: false # leave out outliers, and mark them
