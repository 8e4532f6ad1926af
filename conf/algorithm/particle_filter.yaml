# The bootstrap particle filter, which makes no Gaussian approximation.
_target_: torchest.runner.algorithms.nonlinear.particle_filter
particles: 1000 # for each series
seed: 0
bias_variance: 0.0 # of the bias's random walk, per step
