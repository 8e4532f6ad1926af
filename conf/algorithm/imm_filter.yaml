# The interacting multiple model filter, for a system that switches between modes.
_target_: torchest.runner.algorithms.nonlinear.imm_filter
# Each mode may have a name, its own parameters or matrices, and a factor on Q.
modes: [{name: quiet}, {name: lively, Q_factor: 100}]
transition: [[0.95, 0.05], [0.05, 0.95]] # row i has the chances of going from mode i to each
start: null # the modes' chances at step 0; null is equal ones
# For a nonlinear model:
method: extended # or unscented, or quadrature
alpha: 1.0 # these three place the unscented filter's points
beta: 2.0
kappa: 0.0
bias_variance: 0.0 # of the bias's random walk, per step
