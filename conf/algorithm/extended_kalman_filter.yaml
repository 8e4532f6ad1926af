# The extended Kalman filter, with any bias appended to the state.
_target_: torchest.runner.algorithms.nonlinear.extended_kalman_filter
robust: false # leave out outliers, and mark them
bias_variance: 0.0 # of the bias's random walk, per step
