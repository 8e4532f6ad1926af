# Each state from the whole record.
_target_: torchest.runner.algorithms.smoothers.smooth
robust: false # leave out outliers, and mark them
# For a nonlinear model:
method: extended # or quadrature, or unscented, which takes alpha, beta and kappa
alpha: 1.0
beta: 2.0
kappa: 0.0
bias_variance: 0.0 # of the bias's random walk, per step
iterations: 1 # passes, each about the last path; auto goes on until that stops moving
