# Each state from the measurements up to its step.
_target_: torchest.runner.algorithms.filters.kalman_filter
