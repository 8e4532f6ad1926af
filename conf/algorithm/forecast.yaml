# Filter, then predict past the last measurement.
_target_: torchest.runner.algorithms.filters.forecast
steps: 10
# For a nonlinear model:
method: extended # or quadrature, or unscented, which takes alpha, beta and kappa
alpha: 1.0
beta: 2.0
kappa: 0.0
bias_variance: 0.0 # of the bias's random walk, per step
