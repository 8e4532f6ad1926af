# The two-stage filter of Zhou and Wang, which follows a bias that jumps.
_target_: torchest.runner.algorithms.nonlinear.separate_bias_filter
weakening: 1 # larger is smoother, and slower to react
forgetting: 0.95
fading: true
