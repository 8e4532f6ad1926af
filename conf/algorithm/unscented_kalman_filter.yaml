# The unscented Kalman filter, with any bias appended to the state.
_target_: torchest.runner.algorithms.nonlinear.unscented_kalman_filter
robust: false # leave out outliers, and mark them
patience: 3 # readings left out in a row before the filter asks whether it is itself wrong; null is never
together: null # sensors of one instrument, counted from 0, such as [[3, 4, 5]]
method: unscented # or quadrature, a Gauss-Hermite grid for up to six states
alpha: 1.0 # the sigma points are alpha sqrt(states + kappa) standard deviations out
beta: 2.0
kappa: 0.0
bias_variance: 0.0 # of the bias's random walk, per step
