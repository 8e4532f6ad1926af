# The Kalman filter, following Q and R as they change.
_target_: torchest.runner.algorithms.filters.adaptive_filter
forgetting: 0.99 # the memory is about 1 / (1 - forgetting) steps
structure: diagonal # or full or scale, or like {Q: scale, R: fixed}
robust: false # leave out outliers, and mark them
patience: 3 # as for kalman_filter
together: null
